"""One estimate from start to end: start, weigh both ways, choose."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from flodestat.fitting import em, freedom, least_squares, leave_out
from flodestat.fitting.estimate import Estimate, Options
from flodestat.fitting.leave_out import Linearised
from flodestat.fitting.normal_equations import NormalEquations
from flodestat.fitting.projection import EQUAL, Propagations
from flodestat.fitting.sample import Sample
from flodestat.numerics.optimiser import Descent, minimise
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design


def estimate(design: Design, sample: Sample, options: Options) -> tuple[Estimate, Linearised]:
    """Fit the design under the weighting asked for, or the one that the data favour."""
    equations = NormalEquations(design, sample)
    theta, coef = least_squares.search(equations, options.fixed)
    rough = Linearised(design, sample, theta, coef, EQUAL, options.fixed is None, 0 * coef)
    if options.weighting == "equal":
        return _EqualWeighting(equations, rough, options).finished()
    starts = [theta] if options.start is None else [options.start, theta]
    chosen = _by_likelihood(equations, starts, options)
    linear = chosen.linearised(design, sample)
    if options.weighting == "model":
        return chosen, linear
    equal = _EqualWeighting(equations, rough, options)
    gain = _gain(equal, linear)
    other = equal.descent.point.solution.theta if rough.n_theta else theta
    if _clearly_better(*gain):
        (chosen, linear), other = equal.finished(), chosen.theta
    return replace(chosen, other_theta=other, gain=gain), linear


def _clearly_better(gain: float, error: float) -> bool:
    """Decide for equal weighting, which costs accuracy when the model is true."""
    return gain > max(2 * error, 0.005) or gain > max(error, 0.02)


def _by_likelihood(equations: NormalEquations, starts: list[Array], options: Options) -> Estimate:
    fixed = options.fixed is not None
    history, descent = em.maximise(equations, starts, fixed, options.maxiter, options.tol)
    coef = descent.point.solution.coef
    return Estimate("model", coef, history, descent.converged, not fixed, equations.dof)


class _EqualWeighting:
    """The least-squares mean, whose variances are estimated only if it is chosen."""

    def __init__(self, equations: NormalEquations, rough: Linearised, options: Options) -> None:
        self._equations, self.rough, self._options = equations, rough, options
        grams, total = rough.grams, rough.total
        penalties = rough.padded(equations.design.penalties)
        count = min(len(grams), least_squares.TUNING_FOLDS)
        folds = np.array([grams[fold::count].sum(axis=0) for fold in range(count)])
        weights = least_squares.tune(folds, len(grams), penalties, equations.floor)
        tuned = weights @ penalties
        edf = freedom.degrees_of_freedom(total, leave_out.inverse(total, tuned), rough.slices)
        self.penalty, relief = freedom.lightened(total, tuned, rough.slices, edf)
        self.weights = weights * equations.design.for_penalties(relief)

    @cached_property
    def descent(self) -> Descent[least_squares.Residual]:
        rough, options = self.rough, self._options
        penalty = self.penalty[rough.n_theta :]
        criterion = least_squares.LeastSquares(self._equations, options.fixed, penalty)
        start = rough.design.parameters.transformed(rough.theta)
        return minimise(criterion, start, options.maxiter, options.tol)

    def finished(self) -> tuple[Estimate, Linearised]:
        design, sample, options = self._equations.design, self._equations.sample, self._options
        mean = self.descent.point.solution
        theta = mean.theta if options.fixed is None else options.fixed
        at = Propagations(design, theta)
        residuals = tuple(
            replace(b, response=at(b).residual(b, at(b).forcing(b, mean.coef)), columns=())
            for b in sample.batches
        )
        held = NormalEquations(replace(design, terms=()), replace(sample, batches=residuals))
        spread = _by_likelihood(held, [theta], replace(options, fixed=theta))
        weights = np.tile(self.weights, (len(spread.history.scale), 1))
        history = replace(spread.history, term_weights=weights)
        converged = spread.converged and self.descent.converged
        found = Estimate("equal", mean.coef, history, converged, options.fixed is None, spread.dof)
        return found, found.linearised(design, sample)


def _gain(equal: _EqualWeighting, model: Linearised) -> tuple[float, float]:
    """Compare the weightings by how they predict each cluster when it is left out.

    Root mean squares, not squares, are compared, so that one wild trial does not decide.
    """
    full = leave_out.solve(model.total, leave_out.steadied(model.total, model.penalty))
    left_out = model.left_out + model.padded(model.coef) - full
    rough = equal.rough
    anchored = replace(model, weighting=EQUAL) if model.n_theta else rough
    sizes = model.sample.cluster_observations
    errors = [
        np.sqrt(leave_out.squared_errors(grams, estimates) * sizes)
        for grams, estimates in (
            (anchored.grams, left_out),
            (rough.grams, leave_out.solutions(rough.grams, rough.total, equal.penalty)),
        )
    ]
    difference = (errors[0] - errors[1]) / (errors[0].mean() + 1e-5 * sizes.mean())
    return float(difference.mean()), float(difference.std(ddof=1) / math.sqrt(len(difference)))
