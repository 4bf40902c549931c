"""Seeded mechanisms under an LQR expert, logged as it runs any law. Made with SciPy alone."""

import numpy as np
from scipy.linalg import expm, solve_continuous_are

import irlrig

STATES = ["q1", "v1", "q2", "v2"]


class Rig:
    """Two coupled masses with `m` inputs. A log is a dict of columns: x, u, e, r and t."""

    def __init__(self, seed=0, m=1, period_s=0.005):
        self.random = random = np.random.default_rng(seed)
        self.A, self.B = np.eye(4, k=1) * [0, 1, 0, 1], np.zeros((4, m))
        spring, sag = random.uniform(3, 30), random.uniform(-5, 5)
        self.A[1::2, ::2] = [[-spring, spring], [spring / 2, sag - spring / 2]]
        self.A[1::2, 1::2] = -np.diag(random.uniform(0.1, 2, 2))
        self.B[1::2] = np.diag(random.uniform(2, 6, 2))[:, :m]
        self.weights = 10 ** random.uniform(-0.3, 0.3, 4) * [10, 1, 10, 1]
        self.K, self.m, self.period_s = self.gain(self.weights), m, period_s
        self.model = {"A": self.A.tolist(), "B": self.B.tolist()}

    def gain(self, weights):
        R = np.eye(self.B.shape[1])
        return self.B.T @ solve_continuous_are(self.A, self.B, np.diag(weights), R)

    def tones(self, t):
        rad_s = np.geomspace(0.5, min(30, 1 / self.period_s), 20) * self.random.uniform(
            0.9, 1.1, 20
        )
        return np.sin(np.outer(t, rad_s) + self.random.uniform(0, 7, 20)).sum(axis=1) / 10**0.5

    def record(self, law=None, seconds=15.0, probe=1.0, steps=0.0, push=0.0, sense=None):
        """`law(t, x, r)` is the feedback on `sense(k, x)`. q1's set point makes such `steps`."""
        t = np.arange(round(seconds / self.period_s)) * self.period_s
        generator = np.block([[self.A, self.B], [np.zeros((self.m, 4 + self.m))]])
        F, G = np.split(expm(generator * self.period_s)[:4], [4], axis=1)
        e, draught = (np.transpose([self.tones(t) for _ in range(self.m)]) for _ in range(2))
        knocks = 1e-3 * self.random.standard_normal((len(t), 4)) * [0, 1, 0, 1]
        pushes, e = push * (draught @ G.T + knocks), probe * e
        r = steps * self.random.uniform(-1, 1, int(seconds) + 1)[t.astype(int)]
        x, seen, u = np.zeros(4), np.empty((len(t), 4)), np.empty_like(e)
        for k in range(len(t)):
            seen[k] = y = sense(k, x) if sense else x
            u[k] = e[k] + (law(t[k], y, r[k]) if law else self.K[:, 0] * r[k] - self.K @ y)
            x = F @ x + G @ u[k] + pushes[k]
        log = {"t": t, **dict(zip(STATES, seen.T.copy(), strict=True)), "u": u}
        return log | ({"e": e} if probe else {}) | ({"r": r} if steps else {})

    def keys(self, log, model=True):
        keys = {"time": "t", "state": STATES, "input": "u", "learner": {"structure": "diagonal"}}
        keys |= {"probe": "e"} if "e" in log else {}
        keys |= {"reference": ["r", 0, 0, 0]} if "r" in log else {}
        return keys | ({"model": self.model} if model else {})

    def fit(self, log, with_model=True, **keys):
        return irlrig.fit(log, **self.keys(log, with_model) | keys)

    def error(self, result):
        """Of the gain that the result's cost gives on the true plant; infinite unless converged."""
        if result.status != "converged":
            return np.inf
        P = solve_continuous_are(self.A, self.B, result.Q, result.R)
        K = np.linalg.solve(result.R, self.B.T @ P)
        return np.linalg.norm(K - self.K) / np.linalg.norm(self.K)


def late(log, *names):
    """With those columns written a row late."""
    return log | {name: np.concatenate([0 * log[name][:1], log[name][:-1]]) for name in names}


def rounded(log, digits):
    """With so many significant digits of each signal's range."""
    steps = {name: 10 ** (np.ceil(np.log10(np.abs(v).max())) - digits) for name, v in log.items()}
    return {
        name: v if name == "t" else np.round(v / steps[name]) * steps[name]
        for name, v in log.items()
    }
