"""Do the bounds hold the designer's weights? Seeded diagonal fits of noisy logs.

    python scripts/benchmarks/weight_bounds.py [--fits N] [--first-seed N] [--verbose]

Each fit has a random plant of 2 to 6 states and 1 to 3 inputs, and weights spread over four
decades, so that many are faint. Half the designs are discrete, and one in five is a game. The
exit status is 1 if fewer than 95% of the weights lie within their bounds.
"""

import argparse
import os
import sys
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from plant_sim.scenario import Scenario
from plant_sim.simulator import Simulator
from rt_core.arrays import Array
from rt_core.controller import Controller
from rt_core.cost.attenuation import attenuation
from rt_core.game import discretise, solve_game, stable

PERIOD_S, ROWS = 0.01, 6000
NOISE_LEVELS = (1e-3, 3e-3, 1e-2, 3e-2)  # Of each state's RMS.
LARGEST_GAIN = 20.0
GAMMA_MARGIN = 1.2  # Over the attenuation of the LQR design.


def random_scenario(seed: int) -> dict[str, Any]:
    """An expert of moderate gain whose sampled loop is stable, with R's trace m."""
    random, discrete, m, z = np.random.default_rng(seed), seed % 2 == 1, 1 + seed % 3, seed % 5 == 0
    while True:
        n = int(random.integers(max(m, 2), 7))
        A, N = random.normal(size=(n, n)), random.normal(size=(n, m + z))
        q, r = 10 ** random.uniform(-2, 2, n), 10 ** random.uniform(-1, 1, m)
        Q, R, (F, G) = np.diag(q), np.diag(r * m / r.sum()), discretise(A, N, PERIOD_S)
        matrix, (B, D) = F if discrete else A, np.hsplit(G if discrete else N, [m])
        K = solve_game(matrix, B, Q, R, discrete=discrete).K
        gamma = GAMMA_MARGIN * attenuation(matrix, B, D, K, Q, R, discrete) if z else None
        K = solve_game(matrix, B, Q, R, D, gamma, discrete=discrete).K
        if np.linalg.norm(K) < LARGEST_GAIN and stable(F - G[:, :m] @ K, discrete=True):
            break
    cost = {"cost": "discrete" if discrete else "continuous"} | ({"gamma": gamma} if z else {})
    adversary = {"D": N[:, m:], "disturbance": 3.0} if z else {}
    return {
        "seed": seed,
        "plant": {"dt": PERIOD_S, "A": A, "B": N[:, :m], **adversary},
        "expert": {"Q": Q, "R": R, **cost},
        "learner": {"K": K, "structure": "diagonal", **cost},
        "probe": {"amplitude": 1.0, "band": [0.3, 30.0]},
    }


def one_fit(seed: int) -> Array:
    """For each weight: the inputs' count, whether its bounds hold it, and their relative width."""
    tables = random_scenario(seed)
    rms = Simulator(Scenario.read(tables)).log_expert(ROWS).x.std(axis=0)
    tables["plant"]["noise"] = NOISE_LEVELS[seed // 2 % len(NOISE_LEVELS)] * rms
    scenario = Scenario.read(tables)
    controller = Controller(scenario.rig, scenario.settings.document)
    controller.preload([Simulator(scenario).log_expert(ROWS)])
    result, (q, r) = controller.conclude(), (np.diag(tables["expert"][key]) for key in "QR")
    weights = np.append(q, r) if len(r) > 1 else q  # One input's weight is 1 by definition.
    if not (result.Q_bounds and result.R_bounds):  # That counts against them.
        return np.tile([len(r), False, np.inf], (len(weights), 1))
    low, high = np.array(result.Q_bounds + result.R_bounds, dtype=float)[: len(weights)].T
    high = np.nan_to_num(high, nan=np.inf)
    covered = (low <= weights) & (weights <= high)
    return np.column_stack([np.full(len(weights), len(r)), covered, (high - low) / weights])


def main() -> int:
    """Run the fits, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=240)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="name each fit that misses")
    args = parser.parse_args()
    fits = {seed: one_fit(seed) for seed in range(args.first_seed, args.first_seed + args.fits)}
    inputs, covered, widths = np.vstack(list(fits.values())).T
    print("| Fits | Weights | Within bounds | Median width |\n|---|---|---|---|")
    for label, rows in {"all": inputs > 0, "one input": inputs == 1, "several": inputs > 1}.items():
        figures = f"{rows.sum()} | {covered[rows].mean():.1%} | {np.median(widths[rows]):.1%}"
        print(f"| {label} | {figures} |")
    if args.verbose:
        print("Seeds that miss:", *(seed for seed, rows in fits.items() if not rows[:, 1].all()))
    return int(covered.mean() < 0.95)


if __name__ == "__main__":
    sys.exit(main())
