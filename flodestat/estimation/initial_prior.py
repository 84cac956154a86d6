"""Make the flat prior on the initial state indifferent to the rates.

A flat prior on a adds ``log|E'V^-1 E|`` to the deviance, and E depends on the rates. For a
position, which is observed, that hardly matters. But heavy damping hides an initial velocity,
and the prior rewards it for that: a damping of 40 comes out near 44, in any number of trials.

The remedy is a prior that is flat in ``K E a`` instead, with K the weights by which a pilot fit
reads the initial state off a curve. Its Jacobian, taken as linear in log(1 + rate), tilts the
deviance so that the score has a mean of zero. It vanishes at the pilot, so the iteration goes
on from there without a jump.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.normal_equations import RATE_STEP
from flodestat.estimation.projection import Propagation, Propagations
from flodestat.estimation.sample import Sample
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Tilt:
    """Each trial takes ``slope @ (x - origin)`` off the deviance, with x = log(1 + rate)."""

    slope: Array
    origin: Array

    @classmethod
    def at(cls, design: Design, sample: Sample, rates: Array, precision: Array) -> Tilt:
        """Return the tilt for a pilot fit."""
        order, origin = design.dynamics.order, np.log1p(rates)
        slope, propagations = np.zeros(rates.shape), Propagations(design, rates)
        for batch in sample.batches:
            weights = propagations(batch).projection(precision).solver[:, :order]
            for index, step in enumerate(RATE_STEP * np.eye(order)):
                up, down = (
                    Propagation(design, batch, np.expm1(origin[batch.level] + move)).free
                    for move in (step, -step)
                )
                traces = (weights * (up - down)).sum(axis=(1, 2))
                slope[batch.level, index] += batch.pattern_count @ traces / RATE_STEP
        return cls(slope.ravel() / sample.trials, origin.ravel())
