"""Time and peak memory of `irlrig.fit` against the length of the log. Linux only.

    python scripts/benchmarks/fit_scaling.py [--rows 1000000 10000000] [--formats csv parquet]

Each fit has a process of its own. The time is processor time after start-up, which is the imports
and one small fit. Fits take turns with the baseline, `numpy.loadtxt` on the CSV; medians are shown.
"""

import argparse
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, linalg, signal

PERIOD_S = 0.001
MEASURED_S = 5.0  # For each line of the table.
A, B = np.array([[0.0, 1.0], [4.0, -0.3]]), np.array([[0.0], [2.0]])
K = B.T @ linalg.solve_continuous_are(A, B, np.diag([5.0, 0.7]), np.eye(1))
KEYS: dict[str, Any] = {"time": "t", "state": ["pos", "vel"], "input": "u", "probe": "e"}
FORMATS = ("csv", "parquet", "npz", "mat")


def simulate(rows: int, late: bool) -> dict[str, Any]:
    """One probed run of an LQR expert. An input that is logged `late` needs the search."""
    t = np.arange(rows) * PERIOD_S
    e = sum(0.5 * np.sin(rad_s * t) for rad_s in (0.9, 2.3, 5.1, 11.0, 23.0))
    step, hold, *_ = signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), PERIOD_S)
    tops, bottom = signal.ss2tf(step - hold @ K, hold, np.eye(2), np.zeros((2, 1)))
    pos, vel = (signal.lfilter(top, bottom, e) for top in tops)
    u, e = np.roll([e - K[0] @ [pos, vel], e], late, axis=1)
    return {"t": t, "pos": pos, "vel": vel, "u": u, "e": e}


def write(path: Path, columns: dict[str, Any]) -> None:
    """Save `columns` in the format of the suffix."""
    if path.suffix == ".csv":
        rows = np.column_stack(list(columns.values()))
        with path.open("w") as file:
            file.write(",".join(columns) + "\n")
            for part in np.array_split(rows, len(rows) // 10_000 + 1):
                file.write(("%.10g," * 4 + "%.10g\n") * len(part) % tuple(part.ravel().tolist()))
    elif path.suffix == ".parquet":
        from pyarrow import parquet, table

        parquet.write_table(table(columns), path)
    elif path.suffix == ".npz":
        np.savez(path, **columns)
    else:
        io.savemat(path, columns)


def measure(path: Path, small: Path) -> tuple[float, float, float, str]:
    """Seconds, their ratio to the baseline, peak MB and the verdict."""
    from irlrig.offline.fitting import fit

    fit(small, KEYS)
    pairs_s: list[tuple[float, float]] = []
    while np.sum(pairs_s) < MEASURED_S:
        start_s = time.process_time()
        result = fit(path, KEYS)
        fitted_s = time.process_time()
        if not pairs_s:  # Before the baseline loads the whole file.
            (peak_kb,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)
        pairs_s.append((fitted_s - start_s, time.process_time() - fitted_s))
    fits_s, baselines_s = np.transpose(pairs_s)
    return np.median(fits_s), np.median(fits_s / baselines_s), int(peak_kb) / 1024, result.status


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description="Time and memory of irlrig fit.")
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS[:2])
    parser.add_argument("--late", action="store_true", help="log the input a row late")
    args = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| format | rows | time (s) | over loadtxt | peak memory (MB) | verdict |")
    print("|---|---|---|---|---|---|")
    for rows in args.rows:
        with tempfile.TemporaryDirectory() as folder:
            columns = simulate(rows, args.late)
            for suffix in {"csv", *args.formats}:
                write(Path(folder, f"log.{suffix}"), columns)
                write(Path(folder, f"small.{suffix}"), simulate(20_000, args.late))
            for suffix in args.formats:
                paths = Path(folder, f"log.{suffix}"), Path(folder, f"small.{suffix}")
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    took_s, ratio, peak_mb, status = pool.submit(measure, *paths).result()
                print(
                    f"| {suffix} | {rows:,} | {took_s:.2f} | {ratio:.1f} "
                    f"| {peak_mb:.0f} | {status} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
