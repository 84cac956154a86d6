"""The random parts of a simulation, and the curves that they weigh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from flodestat.simulation._quadrature import Array, bsplines
from flodestat.simulation._study import Study

INPUT_SPLINES = 7
EFFECT_SPLINES = 10


def departure_shapes(time: Array, inputs: Array, study: Study) -> Array:
    """Multiply every spline by every input shape, along the last axis: the splines vary slowest."""
    if study.n_groups is None:
        return inputs[..., :0]
    products = bsplines(time, EFFECT_SPLINES)[..., :, None] * inputs[..., None, :]
    return products.reshape(*time.shape, -1)


class Responses(NamedTuple):
    """What each ingredient of a trial adds to its response, at the J sampling times.

    Attributes
    ----------
    intercept : ndarray, (J, 1)
    inputs : ndarray, (J, input shapes)
        Through the population's coefficient.
    effects : ndarray, (J, EFFECT_SPLINES)
        Of the splines that make up trial effects and departures from the intercept.
    departures : ndarray, (J, EFFECT_SPLINES * input shapes)
        Of `departure_shapes`. Without subjects it has no columns.
    initial : ndarray, (J, order)
        Of a unit initial position and velocity. Without dynamics it has no columns.
    """

    intercept: Array
    inputs: Array
    effects: Array
    departures: Array
    initial: Array


@dataclass
class Draws:
    """Each trial's weights on the curves of `Responses`, a row a trial, and its subject.

    `departures` is (subjects, 2, EFFECT_SPLINES): from the intercept, then from the slope.
    """

    inputs: Array
    effects: Array
    initial: Array
    subjects: Array
    departures: Array

    def mean(self, responses: Responses, rows: slice) -> Array:
        """Return the chosen trials' curves without trial effects or noise."""
        inputs = self.inputs[rows]
        mean = inputs @ responses.inputs.T
        mean += responses.intercept.T
        mean += self.initial[rows] @ responses.initial.T
        if self.subjects.size:
            own = self.departures[self.subjects[rows]]
            mean += own[:, 0] @ responses.effects.T
            for spline, curves in enumerate(np.hsplit(responses.departures, EFFECT_SPLINES)):
                mean += (own[:, 1, spline, None] * inputs) @ curves.T
        return mean


def draw(
    study: Study, inputs: Array, initial_sd: list[float], rng: np.random.Generator
) -> tuple[Draws, Array]:
    """Draw the rest of the trials that have these inputs, and their stationary AR(1) noise."""
    effects = rng.normal(0.0, study.trial_sd, (study.n_trials, EFFECT_SPLINES))
    initial = rng.normal(0.0, initial_sd, (study.n_trials, len(initial_sd)))
    departures = rng.normal(0.0, study.group_sd, (study.n_groups or 0, 2, EFFECT_SPLINES))
    noise = rng.normal(0.0, study.noise_sd, (study.n_trials, study.n_points))
    if study.noise_ar:
        # The first sample keeps the stationary variance; the innovations after it have less.
        noise[:, 1:] *= np.sqrt(1 - study.noise_ar**2)
        noise = lfilter([1.0], [1.0, -study.noise_ar], noise, axis=1)
    return Draws(inputs, effects, initial, _subjects(study), departures), noise


def _subjects(study: Study) -> Array:
    """Give each subject one trial, and share out the rest in proportions rising from 1 to 3."""
    if study.n_groups is None:
        return np.empty(0, int)
    shares = np.linspace(1.0, 3.0, study.n_groups).cumsum()
    spare = np.rint(shares / shares[-1] * (study.n_trials - study.n_groups)).astype(int)
    return np.repeat(np.arange(study.n_groups), 1 + np.sort(np.diff(spare, prepend=0)))
