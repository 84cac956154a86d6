"""What the studies share: the command line, seeded repetition, and writing tables."""

import argparse
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ModelWarning
from tqdm import tqdm

OUTPUT = Path(__file__).parent / "output"


@dataclass(frozen=True)
class Run:
    """The options of one run of a study."""

    quick: bool
    n_jobs: int
    seed: int
    output: Path

    def repeat(self, name, function, settings, count):
        """Call ``function(rng, **setting)`` `count` times for each setting; a row a call."""
        tasks = [(setting, i) for setting in settings for i in range(2 if self.quick else count)]
        # A call's seed depends on what it is, not on what else is run or in which order.
        seeds = [[self.seed, zlib.crc32(f"{name}{setting}".encode()), i] for setting, i in tasks]
        rows = []
        with Parallel(self.n_jobs) as parallel, tqdm(total=len(tasks), desc=name) as bar:
            for first in range(0, len(tasks), 100):
                part = zip(tasks[first : first + 100], seeds[first : first + 100], strict=True)
                rows += parallel(delayed(_call)(function, task[0], seed) for task, seed in part)
                bar.update(len(rows) - first)
        return pd.DataFrame(rows)

    def write(self, name, table, digits="%.3f"):
        """Print a table, and save it for the manual."""
        self.output.mkdir(parents=True, exist_ok=True)
        table.to_csv(self.output / f"{name}.csv", float_format=digits)
        print(f"\n{name}\n{table.to_string(float_format=lambda value: digits % value)}")


def _call(function, setting, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return {**setting, **function(np.random.default_rng(seed), **setting)}


def main(description, parts):
    """Run the functions in `parts` that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(by_name)}; default: all")
    parser.add_argument("--quick", action="store_true", help="two data sets for each setting")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, help="default: the manual's, or build/quick")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(by_name):
        parser.error(f"unknown part(s): {', '.join(sorted(unknown))}")
    output = options.output or (Path("build/quick") if options.quick else OUTPUT)
    run = Run(options.quick, options.n_jobs, options.seed, output)
    for name in options.parts or by_name:
        by_name[name](run)
