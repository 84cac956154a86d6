"""Theta from the inputs' effects alone.

With W held where theta is, and u the derivative of the forced response X b, theta solves::

    u' W (y - X b) = s tr(A X' W dX),       A = (X'WX + Q)^-1,    s = b'Qb / edf

The left side has a mean of zero however trials differ, and however their starts are related to
their effects: W removes the start, and u holds nothing of the trial but its inputs. The right side
takes off the penalty's pull. A faster decay needs larger coefficients, which the penalty would
otherwise hold against it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flodestat.fitting.linearised import Expansion
from flodestat.fitting.normal_equations import NormalEquations, Solution
from flodestat.fitting.projection import Weighting
from flodestat.numerics.trials import Array
from flodestat.structure.parameters import STEP


@dataclass(frozen=True)
class Root:
    """Where the search ended, and the equations' derivative there in transformed theta."""

    solution: Solution
    jacobian: Array
    converged: bool


@dataclass(frozen=True)
class InputEquations:
    """The equations under a weighting and a penalty, scaled like the gradient of a deviance.

    Without `holds`, W moves with the mean and they are those of penalised least squares.
    """

    equations: NormalEquations
    weighting: Weighting
    penalty: Array
    holds: bool = True

    def at(self, theta: Array, mixed: bool = False) -> tuple[Solution, Array, Array]:
        """Return the solve at theta, the equations' values, and their derivative with W held."""
        weighting = replace(self.weighting, theta=theta if self.holds else None)
        solution = self.equations.solve(theta, weighting, self.penalty)
        if solution.groups:
            return solution, *self._with_groups(solution)
        pull = self.holds * self.prior_scale(solution)
        first, second, _ = self.equations.derivatives(
            solution, lambda one: np.array([one.rss, one.log_determinants]), mixed
        )
        scale = solution.rss / self.equations.dof
        return solution, first @ [1.0, pull] / scale, second[..., 0] / scale

    def _with_groups(self, solution: Solution) -> tuple[Array, Array]:
        """Form the equations from the trials, since a solve would move the groups' columns too.

        The trace is taken as edf times the rate at which a typical response shrinks with theta.
        """
        design = self.equations.design
        theta = solution.theta
        coef = solution.coef
        count = solution.theta.size
        total = Expansion(
            design, self.equations.sample, theta, coef, self.weighting, True, solution.deviations
        ).total
        against = total[:count, 2 * count : -1]
        pull = (self.penalty @ coef**2) * design.sensitivity(theta) / design.levels
        slopes, scale = design.parameters.slopes(theta), solution.rss / self.equations.dof
        curvature = total[:count, :count] - against @ solution.inverse @ against.T
        value = against @ coef - total[:count, -1] - pull
        return 2 * value / slopes / scale, 2 * curvature / np.outer(slopes, slopes) / scale

    def prior_scale(self, solution: Solution) -> float:
        """Return s: the scale at which the prior ``Q^-1`` would give coefficients of this size."""
        edf = solution.influence[self.penalty > 0].sum()
        return float(self.penalty @ solution.coef**2) / max(edf, 1.0)

    def jacobian(self, theta: Array) -> Array:
        """Return the equations' derivative in transformed theta, for searches that start there."""
        _, value, curvature = self.at(theta, mixed=True)
        around = self.equations.design.parameters.around(theta)
        found = np.column_stack([(self.at(up)[1] - value) / STEP for up, *_ in around])
        return found if _attracts(found) else _positive(curvature)

    def solve(self, theta: Array, maxiter: int, tol: float, jacobian: Array | None = None) -> Root:
        """Find a root by Broyden's method, to where a step is worth `tol` of a deviance.

        A step never goes against the equations' own sign, and turning back halves the longest
        one allowed. So the search ends at a root that attracts, or on a bound.
        """
        parameters = self.equations.design.parameters
        (lower, upper), reach = parameters.limits(None), parameters.reach
        x, step = parameters.transformed(theta), np.zeros(len(theta))
        solution, value, curvature = self.at(theta, mixed=jacobian is None)
        jacobian = _positive(curvature) if jacobian is None else jacobian
        for _ in range(maxiter):
            free = np.where(value > 0, x > lower, x < upper)
            previous, step = step, np.zeros(len(x))
            step[free] = -np.linalg.solve(jacobian[free][:, free], value[free])
            if (np.abs(step * value)).sum() / 2 < max(tol, self.equations.resolution(solution)):
                return Root(solution, jacobian, True)
            if step @ previous < -0.25 * previous @ previous:
                reach = np.minimum(reach, np.abs(previous).max()) / 2
            step = np.clip(x + step / max(1.0, np.abs(step / reach).max()), lower, upper) - x
            if not np.abs(step).max() > 1e-9:
                return Root(solution, jacobian, bool(reach.max() < 1e-6))
            x, before = x + step, value
            solution, value, _ = self.at(parameters.natural(x))
            weighted = step * jacobian.diagonal()
            surprise = value - before - jacobian @ step
            updated = jacobian + np.outer(surprise, weighted) / (weighted @ step)
            if _attracts(updated):
                jacobian = updated
            else:
                solution, value, curvature = self.at(solution.theta, mixed=True)
                jacobian = _positive(curvature) / 2
        return Root(solution, jacobian, False)


def _attracts(jacobian: Array) -> bool:
    return bool(min(np.linalg.eigvals(jacobian).real.min(), jacobian.diagonal().min()) > 0)


def _positive(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * (np.abs(values) + 1e-8 * np.abs(values).max() + 1e-12)) @ vectors.T
