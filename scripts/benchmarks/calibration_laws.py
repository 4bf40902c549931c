"""The logs of `calibration.py` whose expert follows no one linear law."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from calibration_cases import MECHANISMS, mechanism

from rt_core.arrays import Array
from rt_core.game import discretise, solve_game

PERIOD_S, ROWS = 0.005, 4000
# What multiplies each entry of an LQR gain, given a size, the share of the log that has passed,
# and the state and the feedback over their RMS. "LQR along a plan" changes the plant instead.
FACTORS: dict[str, Callable[[float, float, Array, float], Any]] = {
    "drifting gain": lambda size, share, x, u: 1 + size * share,
    "gain that settles": lambda size, share, x, u: 1 + size * np.exp(-4 * share),
    "gain scheduled on time": lambda size, share, x, u: 1 + size * np.sin(9 * share) ** 2,
    "gain scheduled on a state": lambda size, share, x, u: 1 + size * np.tanh(x[0]) ** 2,
    "table of gains": lambda size, share, x, u: 1 + size * np.digitize(x[0], [-0.5, 0.5]) / 2,
    "cubic law": lambda size, share, x, u: 1 + size * min(u * u, 9) / 4,
    "soft limit": lambda size, share, x, u: 1 - size * np.tanh(u / 2) ** 2 / 2,
    "LQR along a plan": lambda size, share, x, u: 1.0,
}
SIZES, NOISE = (0.05, 0.15, 0.5), (0.0, 1e-4, 1e-3)
LOGS = list(product(FACTORS, MECHANISMS, SIZES, NOISE))


def lawless_log(seed: int) -> tuple[dict[str, Array], dict[str, Any], Array]:
    """Columns, their mapping, and each row's gain. Odd seeds have a design model and no probe."""
    (effect, plant, size, noise), random = LOGS[seed % len(LOGS)], np.random.default_rng(seed)
    tables = mechanism(plant, random)
    A, B, Q = tables["plant"]["A"], tables["plant"]["B"], np.diag(tables["expert"]["Q"])
    (F, G), K = discretise(A, B, PERIOD_S), solve_game(A, B, Q, np.eye(1)).K[0]
    steps, gains = np.tile(F, (ROWS, 1, 1)), np.tile(K, (ROWS, 1))

    def tones(highest_rad_s: float) -> Array:
        turns = np.outer(PERIOD_S * np.arange(ROWS), np.geomspace(0.3, highest_rad_s, 30))
        return np.asarray(np.sin(turns + random.uniform(0, 7, 30)).sum(axis=1) / 4)

    def run(push: Array, factor: Callable[[float, Array], Any]) -> tuple[Array, Array]:
        x, used = np.zeros((ROWS + 1, 4)), np.empty((ROWS, 4))
        for k, knock in enumerate(1e-3 * random.standard_normal((ROWS, 4)) * [0, 1, 0, 1]):
            used[k] = gains[k] * factor(k / ROWS, x[k])
            x[k + 1] = steps[k] @ x[k] + G[:, 0] * (push[k] - used[k] @ x[k]) + knock
        return x[:-1], used

    keys: dict[str, Any] = {"model": {"A": A, "B": B}} if seed % 2 else {"probe": "e"}
    keys |= {"period": PERIOD_S, "state": "x", "input": "u"}
    plan: Array = np.zeros((ROWS, 4))
    planned, push = plan[:, 0], tones(30.0)
    if effect == "LQR along a plan":
        steps[:, 1::2] += size * PERIOD_S * A[1::2] * np.tanh(tones(3.0))[:, None, None]
        P = 10 * Q
        for k in reversed(range(ROWS)):
            gains[k] = G.T @ P @ steps[k] / (PERIOD_S + G.T @ P @ G)
            P = PERIOD_S * Q + steps[k].T @ P @ (steps[k] - G * gains[k])
        plan, _ = run(planned := tones(3.0), lambda share, x: 1.0)
        planned -= np.sum(gains * plan, axis=1)
        keys |= {"reference": "plan", "feedforward": "planned", "feedforward_independent": True}
    linear, _ = run(push, lambda share, x: 1.0)
    x_rms, u_rms, factor = linear.std(axis=0), np.std(linear @ K), FACTORS[effect]
    x, used = run(push, lambda share, x: factor(size, share, x / x_rms, K @ x / u_rms))
    u = planned - np.sum(used * x, axis=1) + push * ("probe" in keys)
    x += plan + noise * x_rms * random.standard_normal(x.shape)
    return {"x": x, "u": u, "e": push, "plan": plan, "planned": planned}, keys, used
