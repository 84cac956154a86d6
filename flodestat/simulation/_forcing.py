"""The forces that are not curves over the trial: those before its start, and white noise."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from flodestat.simulation._draws import Draws, effect_shapes
from flodestat.simulation._quadrature import (
    MIN_CELLS,
    Array,
    FineGrid,
    Function,
    impulse_response,
)
from flodestat.simulation._study import Study

CHUNK_NODES = 2000


class Stretch:
    """The motion of ``z' = system z + (0, ..., f)`` over the `length` of time that ends at 0."""

    def __init__(self, system: Array, length: float) -> None:
        rate = max(np.abs(np.linalg.eigvals(system)).max(), MIN_CELLS / 2)
        grid = FineGrid(2, rate * length)
        self.transition = expm(system * length)
        self.time = -length * grid.offsets
        self.weights = length * grid.weights[:, None]
        self.impulses = impulse_response(system, -self.time)

    def forced(self, shapes: Function) -> Array:
        """Return the last state, from rest, with each shape as the force: (shapes, order)."""
        kernel = self.weights * self.impulses
        chunks = np.array_split(np.arange(len(kernel)), math.ceil(len(kernel) / CHUNK_NODES))
        return np.sum([shapes(self.time[rows]).T @ kernel[rows] for rows in chunks], axis=0)

    def white_root(self) -> Array:
        """Return R, such that R'R is the last state's covariance under unit white noise."""
        # The covariance is the integral of impulse impulse'. Its root by QR exists however short
        # the stretch, whereas Cholesky's fails once the position's variance underflows.
        return np.linalg.qr(np.sqrt(self.weights) * self.impulses)[1]


def run_lead_in(
    system: Array,
    draws: Draws,
    rows: slice,
    shapes: Function,
    terms: dict[str, Function],
    study: Study,
    rng: np.random.Generator,
) -> None:
    """Carry the chosen trials' initial states from the start of the lead-in to time 0."""
    stretch = Stretch(system, study.lead_in)
    state = draws.initial[rows] @ stretch.transition.T

    def respond(weights: Array, curves: Function) -> Array:
        """Give weights to the splines that end before time 0, and add up all the shapes."""
        forced = stretch.forced(curves)
        earlier = rng.standard_normal((len(weights), len(forced) - weights.shape[1]))
        return np.hstack([earlier, weights]) @ forced

    held = np.array([[function(np.zeros(1))[0] for function in terms.values()]])
    if draws.subjects.size:
        # At time 0 a subject's first spline is 1 and the rest are 0.
        held = held + draws.departures[draws.subjects[rows], :, 0]
    state += held[:, :1] * stretch.forced(lambda time: np.ones((len(time), 1)))
    state += held[:, 1:] * respond(draws.inputs[rows], lambda time: shapes(time, past=True))
    state += respond(draws.effects[rows], lambda time: effect_shapes(time, study, past=True))
    if study.force_noise_sd:
        state += rng.normal(0.0, study.force_noise_sd, state.shape) @ stretch.white_root()
    draws.initial[rows] = state


def white_motion(system: Array, n_trials: int, study: Study, rng: np.random.Generator) -> Array:
    """Draw the response to white forcing from rest, trials x time, exactly at the samples."""
    step = Stretch(system, 1 / (study.n_points - 1))
    root, state = step.white_root(), np.zeros((n_trials, len(system)))
    motion = np.zeros((n_trials, study.n_points))
    for index in range(1, study.n_points):
        state = (
            state @ step.transition.T + rng.normal(0.0, study.force_noise_sd, state.shape) @ root
        )
        motion[:, index] = state[:, 0]
    return motion
