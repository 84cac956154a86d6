"""Time and peak memory, as ratios measured in one run. All data are simulated.

Run ``python tests/benchmarks/run.py``, optionally naming some of the parts. The unit of time is
a solve: ``numpy.linalg.lstsq`` on a 5,000 x 40 design, on one thread.
"""

import argparse
import importlib.util
import shutil
import subprocess
import time
import tracemalloc
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import flodestat as fs

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "reference"


def seconds(function, repeats=7):
    """Return the shortest of several runs, which other processes disturb least."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


@cache
def solve():
    design = np.random.default_rng(0).normal(size=(5000, 41))
    with threadpool_limits(1):
        return seconds(lambda: np.linalg.lstsq(design[:, 1:], design[:, 0], rcond=None), 200)


def report(work, taken, remark=""):
    print(f"{work:<46}{taken:9.3f} s {taken / solve():9.1f} solves   {remark}", flush=True)


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def simulated(n_trials=100, n_points=50, **options):
    return fs.simulation.simulate_flode(n_trials, n_points, rng=0, **options).data.to_frame()


def fitting(frame, model=fs.flode, formula="y ~ x", **options):
    return lambda: model(formula, frame, **options).fit()


def fits():
    frame = simulated()
    fit = fitting(frame)
    report("flode, 100 x 50", seconds(fit, 30))
    res = fit()
    # Runs of equal length, in turn, so that both meet the same disturbances.
    works = (lambda: res.bootstrap(500, rng=0), lambda: [fit() for _ in range(50)])
    taken, fifty = np.min([[seconds(work, 1) for work in works] for _ in range(3)], axis=0)
    report("500 bootstrap replicates", taken, f"{50 * taken / fifty:.0f} fits")
    gaps = frame.assign(y=frame["y"].mask(np.random.default_rng(0).random(len(frame)) < 0.1))
    own = frame.assign(time=frame["time"] + np.random.default_rng(0).uniform(0, 0.01, len(frame)))
    gait = fs.datasets.load_gait().to_frame()
    for work, function in {
        "flode, 10% of responses missing": fitting(gaps),
        "flode, each trial on its own times": fitting(own),
        "flode, simulated gait, 161 x 100": fitting(gait, formula="paw ~ biceps + triceps"),
        "flode, order 2, 120 x 80": fitting(simulated(120, 80, order=2), order=2),
        "flode, published method": lambda: fs.flode("y ~ x", frame).fit("published"),
        "compare, 10 folds": lambda: fs.compare("y ~ x", frame, rng=0),
    }.items():
        report(work, seconds(function, 3))


def threads():
    function = fitting(simulated())
    with threadpool_limits(1):
        one = seconds(function, 30)
    taken = seconds(function, 30)
    report("flode, BLAS free to use all cores", taken, f"{taken / one:.2f} times one thread")
    res = function()
    one, two = (seconds(lambda n=n: res.bootstrap(2000, rng=0, n_jobs=n), 2) for n in (1, 2))
    report("2,000 replicates, n_jobs=2", two, f"{two / one:.2f} times n_jobs=1")


def rivals():
    for name, model in (("fhist", fs.fhist), ("fconc", fs.fconc)):
        path = REFERENCE / f"{name}_train.csv.gz"
        frame = pd.read_csv(path)
        ours = seconds(fitting(frame, model))
        report(f"{name}, 100 x 50", ours)
        others = {"refund's pffr with bam": pffr(name, path)}
        if name == "fhist":
            others["scikit-fda, 14 intervals"] = scikit_fda(frame)
        for rival, taken in others.items():
            if taken is None:
                print(f"  {rival}: skipped, since it is not installed")
            else:
                report(f"  {rival}", taken, f"{taken / ours:.1f} times ours")


def scikit_fda(frame):
    if importlib.util.find_spec("skfda") is None:
        return None
    from skfda import FDataGrid
    from skfda.ml.regression import HistoricalLinearRegression

    def fit():
        x, y = (frame.pivot(index="trial", columns="time", values=name) for name in "xy")
        curves = [FDataGrid(table.to_numpy(), table.columns.to_numpy()) for table in (x, y)]
        HistoricalLinearRegression(n_intervals=14).fit(*curves)

    return seconds(fit, 3)


def pffr(name, path):
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", HERE / "pffr.R", name, path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return None if printed[-1] == "missing" else float(printed[-1])


def growth(sizes):
    """Report each size's time against the first's, and its memory against its y and x."""
    first = None
    for n_trials, n_points in sizes:
        frame = simulated(n_trials, n_points)
        taken = seconds(fitting(frame), 1 if len(frame) > 10**7 else 2)
        peak = peak_bytes(fitting(frame))
        remark = f"peak {peak / 1e6:.0f} MB, {peak / (16 * len(frame)):.1f} times y and x"
        remark += f"; {taken / first:.1f} times the time" if first else ""
        report(f"flode, {n_trials:,} x {n_points:,}", taken, remark)
        first = first or taken


def trials():
    growth([(10_000, 100), (100_000, 100)])


def points():
    growth([(100, 500), (100, 5000)])


def million():
    growth([(1_000_000, 50)])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fits, threads, rivals, trials, points, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; default: all")
    names = parser.parse_args().parts or list(parts)
    if not set(names) <= set(parts):
        parser.error(f"choose among {', '.join(parts)}")
    warnings.filterwarnings("ignore", "Left out")  # the missing responses, put there on purpose
    report("a solve", solve())
    for name in names:
        parts[name]()
