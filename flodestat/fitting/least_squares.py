"""Equal weighting: penalised least squares, smoothed by leaving out trials."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from flodestat.fitting import leave_out
from flodestat.fitting.normal_equations import NormalEquations, Solution
from flodestat.fitting.projection import EQUAL
from flodestat.numerics import linalg
from flodestat.numerics.optimiser import Slope, minimise
from flodestat.numerics.trials import Array

TUNING_FOLDS = 10


@dataclass(frozen=True)
class Residual:
    """``dof log(rss)`` at `x`, which is transformed theta."""

    x: Array
    value: float
    solution: Solution


class LeastSquares:
    """The penalised sum of squares as a criterion in theta.

    Without `penalty`, a token one keeps the equations solvable.
    """

    def __init__(
        self, equations: NormalEquations, fixed: Array | None, penalty: Array | None = None
    ) -> None:
        self._equations, self._penalty = equations, penalty
        self.lower, self.upper = equations.design.parameters.limits(fixed)
        self.reach = equations.design.parameters.reach

    def at(self, x: Array) -> Residual:
        """Evaluate the criterion."""
        equations, design, penalty = self._equations, self._equations.design, self._penalty
        theta = design.parameters.natural(x)
        if penalty is None:
            unit = equations.sample.observations * design.information(theta)
            penalty = 1e-7 * unit * (design.penalties.sum(axis=0) + 1e-3)
        solution = equations.solve(theta, EQUAL, penalty)
        return Residual(x, equations.dof * math.log(solution.rss), solution)

    def slope(self, point: Residual, careful: bool = False) -> Slope:
        """Return the derivatives of the sum of squares, in the criterion's units."""
        if not (self.lower < self.upper).any():
            return Slope(np.zeros(len(point.x)), np.eye(len(point.x)))
        scale = point.solution.rss / self._equations.dof
        gradient, hessian, _ = self._equations.derivatives(
            point.solution, lambda one: np.array([one.rss / scale])
        )
        return Slope(gradient[:, 0], hessian[..., 0], self._equations.resolution(point.solution))

    def gradient(self, point: Residual, curvature: Array) -> Array:
        """Return the gradient alone."""
        scale = point.solution.rss / self._equations.dof
        return self._equations.gradient(point.solution, lambda one: one.rss / scale, curvature)


def search(equations: NormalEquations, fixed: Array | None) -> tuple[Array, Array]:
    """Find theta and b roughly: the best of the design's candidates, then a few Newton steps."""
    design, criterion = equations.design, LeastSquares(equations, fixed)
    if fixed is not None or not design.parameters.size:  # with no tangents, b is not used
        return np.empty(0) if fixed is None else fixed, np.zeros(design.size)
    best = min(
        design.parameters.transformed(design.candidates), key=lambda x: criterion.at(x).value
    )
    found = minimise(criterion, best, maxiter=20, tol=0.5).point.solution
    return found.theta, found.coef


@dataclass(frozen=True)
class _Tuned:
    x: Array
    value: float
    error: float
    factors: list[Array]
    estimates: Array


class _Tuning:
    """The held-out squared error as a criterion in the penalties' log weights.

    A faint pull toward `centre` settles the weights to which the error is indifferent.
    """

    _PULL = 0.005

    def __init__(
        self, folds: Array, clusters: int, penalties: Array, floor: float, centre: Array
    ) -> None:
        self._folds, self._total = folds, folds.sum(axis=0)
        self._training = self._total - self._folds
        self._penalties, self._floor, self._clusters = penalties, floor, min(clusters, 1000)
        self.centre = centre
        self.lower, self.upper = centre - 12, centre + 25
        self.reach = np.full(len(centre), 3.0)

    def at(self, x: Array) -> _Tuned:
        penalty = leave_out.steadied(self._total, np.exp(x) @ self._penalties)
        factors = [leave_out.factorise(gram, penalty) for gram in self._training]
        estimates = np.array(list(map(linalg.solve_factored, factors, self._training[:, -1, :-1])))
        error = float(leave_out.squared_errors(self._folds, estimates).sum()) + self._floor
        value = self._clusters * math.log(error) + self._PULL * ((x - self.centre) ** 2).sum()
        return _Tuned(x, value, error, factors, estimates)

    def slope(self, point: _Tuned, careful: bool = False) -> Slope:
        parts = np.exp(point.x)[:, None] * self._penalties
        design = self._folds[:, :-1, :-1]
        score = design @ point.estimates[..., None] - self._folds[:, :-1, -1:]
        right = np.concatenate([score, -parts.T * point.estimates[..., None]], axis=2)
        solved = np.array(list(map(linalg.solve_factored, point.factors, right)))
        adjoint, change = solved[..., :1], solved[..., 1:]  # change: of the estimates, per weight
        gradient = 2 * (score * change).sum(axis=(0, 1))
        mixed = parts @ (adjoint * change).sum(axis=0)
        hessian = 2 * ((change.swapaxes(1, 2) @ design @ change).sum(axis=0) - mixed - mixed.T)
        factor = self._clusters / point.error
        return Slope(
            factor * gradient + 2 * self._PULL * (point.x - self.centre),
            factor * (hessian + np.diag(gradient)) + 2 * self._PULL * np.eye(len(gradient)),
        )


def tune(folds: Array, clusters: int, penalties: Array, floor: float) -> Array:
    """Return the penalties' weights that best predict each fold, given its cross-product."""
    if not len(penalties):
        return np.empty(0)
    information = np.einsum("cii->i", folds)[:-1]
    centre = np.log((penalties > 0) @ information / penalties.sum(axis=1) + 1e-100) - 4
    criterion = _Tuning(folds, clusters, penalties, floor, centre)
    start = min((centre + shift for shift in (-5, 0, 5)), key=lambda x: criterion.at(x).value)
    return np.exp(minimise(criterion, start, maxiter=30, tol=0.005).point.x)
