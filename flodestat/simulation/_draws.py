"""The random parts of a simulation, and their sum into observed curves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from flodestat.simulation._arguments import Settings
from flodestat.simulation._quadrature import CHUNK_VALUES, Array, bsplines

INPUT_SPLINES = 7
EFFECT_SPLINES = 10


@dataclass(frozen=True)
class Subjects:
    """Each trial's subject, (N,), and the spline coefficients of each subject's departures.

    `departures` is (subjects, 2, EFFECT_SPLINES): from the intercept, then from the slope.
    """

    codes: Array
    departures: Array


def draw_subjects(settings: Settings, rng: np.random.Generator) -> Subjects | None:
    """Give each subject one trial, and share out the rest in proportions rising from 1 to 3."""
    if settings.n_groups is None:
        return None
    shares = np.linspace(1.0, 3.0, settings.n_groups).cumsum()
    spare = np.rint(shares / shares[-1] * (settings.n_trials - settings.n_groups)).astype(int)
    sizes = 1 + np.sort(np.diff(spare, prepend=0))
    departures = rng.normal(0.0, settings.group_sd, (settings.n_groups, 2, EFFECT_SPLINES))
    return Subjects(np.repeat(np.arange(settings.n_groups), sizes), departures)


def departure_shapes(time: Array, inputs: Array) -> Array:
    """Multiply every spline by every input shape, along the last axis: the splines vary slowest."""
    products = bsplines(time, EFFECT_SPLINES)[..., :, None] * inputs[..., None, :]
    return products.reshape(*time.shape, -1)


@dataclass(frozen=True)
class Responses:
    """What each ingredient of a trial adds to its response, at the J sampling times.

    Attributes
    ----------
    intercept : ndarray, (J,)
    inputs : ndarray, (input shapes, J)
        Through the population's coefficient.
    effects : ndarray, (EFFECT_SPLINES, J)
        Of the splines that make up trial effects and departures from the intercept.
    departures : ndarray, (EFFECT_SPLINES * input shapes, J)
        Of `departure_shapes`. Needed only when there are subjects.
    initial : ndarray, (order, J)
        Of a unit initial position and velocity. Without dynamics it has no rows.
    """

    intercept: Array
    inputs: Array
    effects: Array
    departures: Array
    initial: Array


@dataclass(frozen=True)
class Draws:
    """Each trial's weights on the curves of `Responses`, a row a trial."""

    inputs: Array
    effects: Array
    initial: Array
    subjects: Subjects | None

    def mean(self, responses: Responses, rows: slice) -> Array:
        """Return the chosen trials' curves without trial effects or noise."""
        inputs = self.inputs[rows]
        mean = inputs @ responses.inputs
        mean += responses.intercept
        mean += self.initial[rows] @ responses.initial
        if self.subjects is not None:
            own = self.subjects.departures[self.subjects.codes[rows]]
            mean += own[:, 0] @ responses.effects
            products = own[:, 1, :, None] * inputs[:, None, :]
            mean += products.reshape(len(inputs), -1) @ responses.departures
        return mean


def draw_noise(shape: tuple[int, ...], settings: Settings, rng: np.random.Generator) -> Array:
    """Draw rows of a stationary AR(1) process."""
    noise = rng.normal(0.0, settings.noise_sd, shape)
    if settings.noise_ar == 0:
        return noise
    # The first sample keeps the stationary variance; the innovations after it have less.
    noise[:, 1:] *= np.sqrt(1 - settings.noise_ar**2)
    return lfilter([1.0], [1.0, -settings.noise_ar], noise, axis=1)


def observe(
    draws: Draws, conditions: list[Responses], settings: Settings, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the mean and the observed curves, with trials taking the conditions in turn."""
    mean = np.empty((settings.n_trials, settings.n_points))
    observed = np.empty_like(mean)
    cycle = len(conditions)
    chunk = cycle * max(1, CHUNK_VALUES // (cycle * max(settings.n_points, 64)))
    for first in range(0, settings.n_trials, chunk):
        last = min(first + chunk, settings.n_trials)
        observed[first:last] = draw_noise((last - first, settings.n_points), settings, rng)
        for start, responses in zip(range(first, last), conditions, strict=False):
            rows = slice(start, last, cycle)
            mean[rows] = draws.mean(responses, rows)
            observed[rows] += mean[rows] + draws.effects[rows] @ responses.effects
    return mean, observed
