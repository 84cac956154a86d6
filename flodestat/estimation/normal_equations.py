"""The penalised solve for the coefficients, and how it changes with the rates."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.sample import Sample
from flodestat.estimation.sources import Weighed, sources_for
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array

# Cross-products hold about 15 digits, so a smaller share of the response's variance is noise.
SCALE_FLOOR = 1e-11
RATE_STEP = 2e-4  # of log(1 + rate), in differences


@dataclass(frozen=True)
class Solution:
    """The minimiser b of ``(y - X b)' W (y - X b) + b'Q b``, and the minimum, `rss`."""

    rates: Array
    precision: Array | None
    penalty: Array
    shares: tuple[Weighed, ...]
    gram: Array
    factor: Array
    coef: Array
    rss: float

    @cached_property
    def inverse(self) -> Array:
        """``(X'WX + Q)^-1``."""
        return linalg.inverse_from_factor(self.factor)

    @cached_property
    def log_determinants(self) -> float:
        """The part of the deviance's log-determinants that depends on the rates."""
        own = sum(share.log_determinant for share in self.shares)
        return own + float(linalg.log_determinant(self.factor))


class NormalEquations:
    """Solves a design on a sample, for any rates, weighting and penalty."""

    def __init__(self, design: Design, sample: Sample) -> None:
        self.design, self.sample = design, sample
        self.sources = sources_for(design, sample)
        self.floor = SCALE_FLOOR * sample.observations
        flat = design.dynamics.order * sample.trials + (~design.penalties.any(axis=0)).sum()
        self.dof = max(float(sample.observations - flat), 1.0)

    def solve(self, rates: Array, precision: Array | None, penalty: Array) -> Solution:
        """Solve under model weighting with this precision, or equal weighting if it is None."""
        shares = tuple(source.weigh(rates[source.level], precision) for source in self.sources)
        return self._combine(rates, precision, penalty, shares)

    def _neighbours(self, solution: Solution) -> Callable[..., Solution]:
        """Return a function that solves again with some rates moved by one difference step.

        It takes pairs (index of a rate, sign). A level whose rates stay is not weighed again.
        """
        known = {
            (number, solution.rates[source.level].tobytes()): share
            for number, (source, share) in enumerate(
                zip(self.sources, solution.shares, strict=True)
            )
        }

        def moved(*moves: tuple[int, int]) -> Solution:
            rates = solution.rates.copy()
            for index, sign in moves:
                rates.flat[index] += (1 + rates.flat[index]) * math.expm1(sign * RATE_STEP)
            shares = []
            for number, source in enumerate(self.sources):
                key = (number, rates[source.level].tobytes())
                if key not in known:
                    known[key] = source.weigh(rates[source.level], solution.precision)
                shares.append(known[key])
            return self._combine(rates, solution.precision, solution.penalty, tuple(shares))

        return moved

    def rate_derivatives(
        self, solution: Solution, measure: Callable[[Solution], Array]
    ) -> tuple[Array, Array, list[Solution]]:
        """Differentiate a vector of measures twice in log(1 + rate), by central differences.

        Returns the gradients (rates, measures), the Hessians (rates, rates, measures), and the
        solution one step up each rate.
        """
        moved, count = self._neighbours(solution), solution.rates.size
        above = [moved((index, 1)) for index in range(count)]
        centre = measure(solution)
        up = np.array([measure(one) - centre for one in above])
        down = np.array([measure(moved((index, -1))) - centre for index in range(count)])
        hessian = np.eye(count)[..., None] * (up + down)
        for one, other in combinations(range(count), 2):
            both = measure(moved((one, 1), (other, 1))) - centre
            hessian[one, other] = hessian[other, one] = both - up[one] - up[other]
        return (up - down) / (2 * RATE_STEP), hessian / RATE_STEP**2, above

    def rate_gradient(
        self, solution: Solution, measure: Callable[[Solution], float], curvature: Array
    ) -> Array:
        """Differentiate a measure by forward differences, corrected for a known curvature."""
        moved, count = self._neighbours(solution), solution.rates.size
        up = np.array([measure(moved((index, 1))) for index in range(count)]) - measure(solution)
        return up / RATE_STEP - curvature[:count] * RATE_STEP / 2

    def resolution(self, solution: Solution) -> float:
        """Return the rounding error of ``dof log(rss)``."""
        return 1e-14 * self.dof * self.sample.observations / solution.rss

    def _combine(
        self, rates: Array, precision: Array | None, penalty: Array, shares: tuple[Weighed, ...]
    ) -> Solution:
        gram = linalg.total(share.gram for share in shares)
        factor = linalg.cholesky(linalg.add_diagonal(gram[:-1, :-1], penalty))
        coef = linalg.solve_factored(factor, gram[-1, :-1])
        rss = max(float(gram[-1, -1] - gram[-1, :-1] @ coef), 0.0) + self.floor
        return Solution(rates, precision, penalty, shares, gram, factor, coef, rss)


def rate_bounds(design: Design, fixed: Array | None) -> tuple[Array, Array]:
    """Return the bounds of log(1 + rate), which coincide if the rates are fixed."""
    if fixed is not None:
        return np.log1p(fixed).ravel(), np.log1p(fixed).ravel()
    return np.zeros(design.n_rates), np.log1p(design.upper_bounds).ravel()


def typical_information(design: Design, rates: Array) -> float:
    """Return the squared size of the response to a unit forcing: the scale of all penalties."""
    return float(np.mean([design.dynamics.attenuation(level) for level in rates])) ** -2
