"""Plants, designs on them and their logs, made with SciPy alone."""

import numpy as np
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_are

# The cart and pendulum of the Control Tutorials for MATLAB and Simulink.
A = np.array([[0, 1, 0, 0], [0, -0.1818, 2.673, 0], [0, 0, 0, 1], [0, -0.4545, 31.18, 0]])
B = np.array([[0], [1.818], [0], [4.545]])
WEIGHTS = np.array([10.0, 1, 100, 1])


def held(A, B, h):
    n, m = B.shape
    step = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * h)
    return step[:n, :n], step[:n, n:]


def design(A, B, Q, R=1.0, D=None, gamma=None, discrete=False):
    """The gain of weights that are given whole, or as their diagonals."""
    Q, R = (M if np.ndim(M) == 2 else np.diag(np.atleast_1d(M)) for M in (Q, R))
    N = B if D is None else np.hstack([B, D])
    W = R if D is None else block_diag(R, -(gamma**2) * np.eye(D.shape[1]))
    if not discrete:
        return np.linalg.solve(W, N.T @ solve_continuous_are(A, N, Q, W))[: len(R)]
    P = solve_discrete_are(A, N, Q, W)
    return np.linalg.solve(W + N.T @ P @ N, N.T @ P @ A)[: len(R)]


def optimum(A, B, C, D, w, r, dt=None, rate=0.0, adversary=None, gamma=None):
    """K and P of the discounted cost `z' diag(w) z + u' diag(r) u`, on the continuous A and B."""
    m, E = len(r), A[:, :0] if adversary is None else adversary
    inputs, D = np.hstack([B, E]), np.pad(D, ((0, 0), (0, E.shape[1])))
    R = np.diag([*r, *[-((gamma or 0) ** 2)] * E.shape[1]]) + D.T * w @ D
    Q, N = C.T * w @ C, C.T * w @ D
    if dt is None:
        P = solve_continuous_are(A - rate / 2 * np.eye(len(A)), inputs, Q, R, s=N)
        return np.linalg.solve(R, inputs.T @ P + N.T)[:m], P
    F, G = (np.exp(-rate * dt / 2) * M for M in held(A, inputs, dt))
    P = solve_discrete_are(F, G, Q, R, s=N)
    return np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F + N.T)[:m], P


def random_design(seed, z=0):
    """A, B, D, and diagonal weights with R's trace m."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 6))
    m = int(random.integers(1, min(n, 3) + 1))
    A, N = random.normal(size=(n, n)) - 0.5 * np.eye(n), random.normal(size=(n, m + z))
    q, r = 10 ** random.uniform(-1, 1, n), 10 ** random.uniform(-0.5, 0.5, m)
    return A, N[:, :m], N[:, m:], q, r * m / r.sum()


def swept_attenuation(A, B, D, K, Q, R, discrete=False):
    """The peak gain from d to the cost's output, on a fine grid."""
    w = np.append(0, np.geomspace(1e-4, np.pi if discrete else 1e4, 4000))
    points = np.exp(1j * w) if discrete else 1j * w
    output = np.linalg.cholesky(Q + K.T @ R @ K).T
    response = output @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A + B @ K, D[None])
    return np.linalg.svd(response, compute_uv=False).max()


def logged(A, B, K, h, rows=3000, probe=1.0, x0=0.0, noise=0.0):
    """The arguments of `irlrig.fit` for a run of a one-input expert."""
    random, (F, G) = np.random.default_rng(0), held(A, B, h)
    rates = np.geomspace(0.3, min(30, 1.5 / h), 12)
    e = probe * np.sin(h * np.outer(range(rows), rates) + 7 * random.random(12)).sum(axis=1) / 3
    x, seen = x0 + np.zeros(len(A)), noise * random.normal(size=(rows, len(A)))
    for k in range(rows):
        seen[k] += x
        x = F @ x + G[:, 0] * (e[k] - K[0] @ seen[k])
    names = [f"x{i + 1}" for i in range(len(A))]
    log = dict(zip(names, seen.T, strict=True), u=e - seen @ K[0], e=e)
    return {"log": log, "period": h, "state": names, "input": "u", "probe": "e" if probe else None}


def bounds(result):
    """Low and high of every weight, Q's first."""
    low, high = np.array(result.Q_bounds + result.R_bounds, dtype=float).T
    return low, np.nan_to_num(high, nan=np.inf, posinf=np.inf)


def covers(result, *weights):
    low, high = bounds(result)
    weights = np.hstack(weights)
    return bool(((low <= weights * (1 + 1e-12)) & (weights * (1 - 1e-12) <= high)).all())
