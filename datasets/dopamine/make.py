"""Write the dopamine trials to flodestat/datasets/dopamine.csv.gz.

Usage:
    python datasets/dopamine/make.py binary.csv [--output FILE]
"""

from __future__ import annotations

import argparse
from pathlib import Path

import pandas as pd

OUTPUT = Path(__file__).resolve().parents[2] / "flodestat" / "datasets" / "dopamine.csv.gz"
RATE, CUE_SAMPLE = 25, 50


def convert(source: Path) -> pd.DataFrame:
    """Return a row for each trial, with a column for each time in seconds from the cue."""
    wide = pd.read_csv(source)
    samples = wide[[f"photometry.{number}" for number in range(1, 126)]].round(3)
    samples.columns = [f"{(number - CUE_SAMPLE) / RATE:g}" for number in range(1, 126)]
    labels = pd.DataFrame({"mouse": wide["id"], "cue": wide["cs"].map({0: "plus", 1: "minus"})})
    return pd.concat([labels, samples], axis=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("--output", type=Path, default=OUTPUT)
    options = parser.parse_args()
    compression = {"method": "gzip", "mtime": 0}
    convert(options.source).to_csv(options.output, index=False, compression=compression)
