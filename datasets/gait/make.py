"""Write the simulated gait cycles to flodestat/datasets/gait.csv.gz.

Usage: python datasets/gait/make.py [--output FILE]
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline

OUTPUT = Path(__file__).resolve().parents[2] / "flodestat" / "datasets" / "gait.csv.gz"
SEED = 161
N_CYCLES, N_POINTS, REFINEMENT = 161, 100, 20
ALPHA = 3.22
REST_HEIGHT, LIFT_HEIGHT = 1.5, 6.0
INITIAL_SD, TRIAL_SD, NOISE_SD = 0.2, 1.0, 0.03

# The centre, width and height of each bell-shaped piece.
BURSTS = {
    "biceps": [(0.40, 0.085, 0.85), (0.58, 0.07, 0.55), (0.78, 0.06, 0.25)],
    "triceps": [(0.04, 0.10, 0.70), (0.23, 0.10, 0.65), (0.72, 0.06, 0.25), (0.94, 0.10, 0.85)],
}
EFFECTS = {
    "biceps": [(0.33, 0.06, 16.0), (0.63, 0.045, 14.0), (0.79, 0.045, -18.0)],
    "triceps": [(0.36, 0.075, -11.0), (0.69, 0.05, -22.0)],
}


def bell(time: np.ndarray, centre: np.ndarray | float, width: np.ndarray | float) -> np.ndarray:
    """Return a Gaussian curve of height 1."""
    return np.exp(-0.5 * ((time - centre) / width) ** 2)


def coefficient(muscle: str, time: np.ndarray) -> np.ndarray:
    """Return a muscle's true coefficient function, in mm a cycle for each unit of activation."""
    return np.sum([size * bell(time, at, width) for at, width, size in EFFECTS[muscle]], axis=0)


def random_curves(time: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a curve a cycle, with N(0, 1) weights on `size` cubic B-splines."""
    knots = np.pad(np.linspace(0.0, 1.0, size - 2), 3, mode="edge")
    return BSpline(knots, rng.standard_normal((size, N_CYCLES)), 3)(time).T


def activation(muscle: str, time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw positive EMG envelopes: bursts of varying timing, length and size over a low tone."""
    envelope = np.full((N_CYCLES, len(time)), 0.06)
    for centre, width, height in BURSTS[muscle]:
        delay, stretch, gain = rng.standard_normal((3, N_CYCLES, 1))
        shape = bell(time, centre + 0.022 * delay, width * np.exp(0.12 * stretch))
        envelope += height * np.exp(0.2 * gain) * shape
    return envelope * np.exp(0.2 * random_curves(time, 24, rng))


def average_step(time: np.ndarray) -> np.ndarray:
    """Return the paw's average height: at rest for a quarter of the cycle, then one lift."""
    swing = np.clip((time - 0.25) / 0.75, 0.0, 1.0)
    return REST_HEIGHT + LIFT_HEIGHT * np.sin(np.pi * swing) ** 3


def simulate() -> pd.DataFrame:
    """Return the cycles as a long table."""
    rng = np.random.default_rng(SEED)
    time = np.linspace(0.0, 1.0, (N_POINTS - 1) * REFINEMENT + 1)
    muscles = {muscle: activation(muscle, time, rng) for muscle in BURSTS}
    drive = np.sum([coefficient(muscle, time) * emg for muscle, emg in muscles.items()], axis=0)

    # The intercept is whatever force makes average activation produce the average step.
    step = average_step(time)
    intercept = np.gradient(step, time) + ALPHA * step - drive.mean(axis=0)
    force = intercept + drive + TRIAL_SD * random_curves(time, 10, rng)

    # (y exp(alpha t))' = force exp(alpha t)
    growth = np.exp(ALPHA * time)
    start = rng.normal(REST_HEIGHT, INITIAL_SD, (N_CYCLES, 1))
    paw = (start + cumulative_trapezoid(force * growth, time, initial=0.0)) / growth

    samples = slice(None, None, REFINEMENT)
    curves = {"paw": paw[:, samples] + rng.normal(0.0, NOISE_SD, (N_CYCLES, N_POINTS))}
    curves.update({muscle: emg[:, samples] for muscle, emg in muscles.items()})
    return pd.DataFrame(
        {
            "trial": np.repeat(np.arange(1, N_CYCLES + 1), N_POINTS),
            "time": np.tile(time[samples], N_CYCLES),
            **{name: values.ravel().round(4) for name, values in curves.items()},
        }
    )


def main() -> None:
    """Write the file."""
    parser = argparse.ArgumentParser(description="Write the simulated gait cycles.")
    parser.add_argument("--output", type=Path, default=OUTPUT)
    simulate().to_csv(
        parser.parse_args().output,
        index=False,
        lineterminator="\n",
        compression={"method": "gzip", "mtime": 0},
    )


if __name__ == "__main__":
    main()
