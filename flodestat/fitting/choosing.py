"""The two choices of a default fit: what theta is learnt from, and which weighting is used."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from flodestat.fitting import carry_over, leave_out
from flodestat.fitting.carry_over import CarryOver
from flodestat.fitting.estimate import Contest, Estimate
from flodestat.fitting.input_equations import InputEquations
from flodestat.fitting.linearised import Linearised, jackknife_covariance
from flodestat.fitting.projection import Propagations
from flodestat.fitting.sample import Sample, mean_curves
from flodestat.numerics import linalg
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design
from flodestat.structure.terms import Grid

Candidate = tuple[Estimate, Linearised]

DISAGREEMENT = 0.0027  # the p-value of 3 standard errors
_LEFT = 0.5  # of the distance between the weightings, so that a 95% interval reaches the other
_LITTLE = 1.5  # the inputs' standard error for theta, over the likelihood's
_AGREEMENT = 2.5  # standard errors
# The inputs say nothing if this share of their information is really the penalty's, or if they
# leave transformed theta this large a standard error.
_NOTHING, _HOPELESS = 0.8, 2.0
_DISTINCT = 4.0  # the variance of trials' starts, over that of their later deviations
_FORGOTTEN = 0.1  # what may be left of a start after a third of the time


def _varying(sample: Sample) -> list[int]:
    """Return the columns that vary within trials."""
    return [p for p, values in enumerate(sample.batches[0].columns) if values.shape[1] > 1]


def inputs_say(maximum: Candidate, inputs: Linearised, equations: InputEquations) -> str:
    """Return "nothing", "little" if the likelihood is both better and sound, or "enough".

    `inputs` holds their equations at the likelihood's theta. They are judged there, by a score
    test, since so little information may have no root worth finding.
    """
    (estimate, linear), count, total = maximum, inputs.n_theta, inputs.about.total
    own = np.r_[:count, 2 * count : len(total)]
    ours = leave_out.inverse(total[own][:, own], inputs.padded(inputs.coef_penalty))[:count, :count]
    solution, values, _ = equations.at(estimate.theta)
    from_penalty = ((ours @ inputs.efficient()[1]) ** 2).sum(axis=1) / ours.diagonal()
    theirs = leave_out.inverse(linear.total, linear.padded(linear.coef_penalty))[:count, :count]
    errors = _sandwich(inputs, ours, equations.prior_scale(solution))
    slopes = inputs.design.parameters.slopes(estimate.theta)
    rates = slice(inputs.design.n_rates)
    if from_penalty[rates].min() > _NOTHING or (errors * slopes)[rates].min() > _HOPELESS:
        return "nothing"
    if (errors < _LITTLE * _sandwich(linear, theirs, estimate.scale))[rates].all():
        return "enough"
    step = ours @ (values * solution.rss / estimate.dof * slopes / 2)
    agree = (np.abs(step) < _AGREEMENT * errors)[rates].all()
    sound = agree and not _starts_mislead(inputs.design, inputs.about.sample, estimate)
    return "little" if sound else "enough"


def _starts_mislead(design: Design, sample: Sample, estimate: Estimate) -> bool:
    """Say whether the fading of trials' starts, from which the likelihood learns, may mislead.

    It may if the starts differ little more than the trials' later forcing makes them, since they
    are then likely to be its result. And it may if a free solution changes slowly and trials
    that start above the mean are still above it in their last third, as with a level.
    """
    flows, columns = Propagations(design, estimate.theta), []
    weighting = estimate.fitted_weights(design)
    for batch in sample.some:
        flow, rank = flows(batch), batch.observed.cumsum(axis=1)
        residual = flow.residual(batch, estimate.coef)
        late = batch.observed & (3 * rank > 2 * rank[:, -1:])
        own = flow.projection(weighting).coefficients(residual[None])[..., design.shifts]
        shift = linalg.per_trial(flow.shifts, own)[0]
        first = np.take_along_axis(residual, batch.anchor, 1)[:, 0]
        last, settled = ((part * late).sum(axis=1) / late.sum(axis=1) for part in (residual, shift))
        columns.append([first, last, first - settled])
    covariance = np.cov(values := np.hstack(columns))
    if covariance[2, 2] < _DISTINCT * estimate.scale * (1 + estimate.wandering(design)):
        return True
    poles = [np.linalg.eigvals(design.dynamics.system(r)) for r in design.rates(estimate.theta)]
    explained = covariance[0, 1] ** 2
    unexplained = (covariance[0, 0] * covariance[1, 1] - explained) / max(values.shape[1] - 2, 1)
    return bool(
        np.exp(-np.abs(poles).min() / 3) > _FORGOTTEN and explained > _AGREEMENT**2 * unexplained
    )


def _sandwich(linear: Linearised, bread: Array, prior_scale: float) -> Array:
    """Return the standard errors of theta, from how its equations differ between clusters."""
    rows, root = linear.efficient()
    meat = jackknife_covariance(rows[..., -1]) * (len(rows) / (len(rows) - 1)) ** 2
    meat += prior_scale * root @ root.T
    return np.sqrt((bread @ meat @ bread).diagonal()) + 1e-150


def contest(model: Candidate, equal: Candidate, carry: CarryOver | None) -> Contest:
    """Compare the weightings by how they predict left-out clusters, and by what they estimate.

    `carry` holds the regressors of a carry-over, which both sides get.
    """
    # Root mean squares, not squares, are compared, so that one wild trial does not decide.
    (errors, sizes), (theirs, _) = (_left_out_errors(*one, carry) for one in (model, equal))
    errors, theirs = (np.sqrt(one * sizes)[sizes > 0] for one in (errors, theirs))
    difference = (errors - theirs) / (errors.mean() + 1e-5 * sizes.mean())
    error = difference.std(ddof=1) / math.sqrt(len(difference)) if len(difference) > 1 else math.inf
    found = Contest(
        equal[0].theta, float(difference.mean()), float(error), _agreement(model, equal)
    )
    if disagrees(found) and _sound(*model) and _sound(*equal):
        return replace(found, doubt=_doubt(model[1].design, model[0], equal[0]))
    return found


def favours_equal(found: Contest, model: Candidate, equal: Candidate) -> bool:
    """Decide for equal weighting, which costs accuracy when the model is true."""
    if _sound(*model) != _sound(*equal):
        return _sound(*equal)
    gain, error = found.gain, found.gain_error
    return disagrees(found) or gain > max(2 * error, 0.005) or gain > max(error, 0.02)


def _sound(estimate: Estimate, linear: Linearised) -> bool:
    too_fast = linear.n_theta and linear.design.too_fast(estimate.theta).any()
    return estimate.converged and not too_fast


def _doubt(design: Design, model: Estimate, equal: Estimate) -> Array:
    """Return a share of the distance between the estimates, which tempering may not have removed.

    The distance is taken on the optimiser's scale, as seen from the tempered estimate.
    """
    parameters, step = design.parameters, model.theta - equal.theta
    relative = parameters.transformed(model.theta) - parameters.transformed(equal.theta)
    linear = np.abs(step * parameters.slopes(equal.theta)).sum()
    shortening = min(1.0, np.abs(relative).sum() / linear) if linear else 1.0
    return _LEFT * shortening * np.append(step, model.coef - equal.coef)


def disagrees(found: Contest) -> bool:
    """Say whether the weightings' estimates differ by more than chance."""
    return found.pvalue is not None and found.pvalue < DISAGREEMENT


def _left_out_errors(estimate: Estimate, linear: Linearised, carry: CarryOver | None) -> Array:
    """Return each cluster's squared error of prediction when it is left out, and its size."""
    design, sample, count = linear.design, linear.about.sample, linear.n_theta
    flows, errors = Propagations(design, estimate.theta), []
    around = list(design.parameters.around(estimate.theta))[:count]
    above = [Propagations(design, up) for up, *_ in around]
    for batch in sample.some:
        flow, changes = flows(batch), linear.left_out[batch.unit % sample.clusters]
        shift = flow.own_response(batch, changes[:, count:])
        residual = flow.residual(batch, estimate.coef)
        plain, moved = flow.from_start(np.array([residual, residual - shift]))
        for index in np.flatnonzero(design.parameters.affecting(batch.level)[:count]):
            side, step = above[index](batch), around[index][0][index] - estimate.theta[index]
            there = side.from_start(side.residual(batch, estimate.coef)[None])[0]
            moved += (there - plain) * changes[:, [index]] / step
        errors.append(moved)
    if carry:
        errors = carry_over.taken_off(carry, sample, flows, errors)
    totals = np.zeros((sample.clusters, 2))
    for batch, own in zip(sample.some, errors, strict=True):
        figures = (own**2).sum(axis=1), batch.count * batch.observed.sum(axis=1)
        np.add.at(totals, batch.unit % sample.clusters, np.column_stack(figures))
    return totals.T


def _agreement(model: Candidate, equal: Candidate) -> float | None:
    """Test that the weightings have the same theta and average effects, as under a true model.

    Theta is compared on the optimiser's scale, where a rate's error does not grow with its size.
    """
    design, sample, count = model[1].design, model[1].about.sample, model[1].n_theta
    tested = count if equal[0].theta_from == "inputs" else 0
    if not design.parameters.size or not tested + len(_varying(sample)):
        return None
    averages = np.zeros((len(_varying(sample)), count + design.size))
    for row, column in zip(averages, _varying(sample), strict=True):
        row[model[1].slices[column]] = _average(design, sample, column)
    values, changes, roots = [], [], []
    for estimate, linear in (model, equal):
        slopes = design.parameters.slopes(estimate.theta)[:tested, None]
        matrix = np.vstack([np.eye(tested, count + design.size) * slopes, averages])
        theta = design.parameters.transformed(estimate.theta)[:tested]
        values.append(np.append(theta, averages[:, count:] @ estimate.coef))
        changes.append(linear.left_out @ matrix.T)
        roots.append(matrix @ linear.inverse * np.sqrt(linear.padded(linear.coef_penalty)))
    variance = jackknife_covariance(changes[1] - changes[0]).diagonal()
    # The weightings smooth differently, and the jackknife does not see that.
    variance = variance + model[0].scale * (roots[0] ** 2).sum(axis=1) + 1e-12
    ratio = (np.abs(values[1] - values[0]) / np.sqrt(variance)).max()
    return min(1.0, float(2 * len(variance) * special.stdtr(sample.clusters - 1, -ratio)))


def _average(design: Design, sample: Sample, column: int) -> Array:
    """Return the weights that average a function over time, by how much its input varies then."""
    term, points = design.terms[column], min(design.points, 101)
    means, squares = mean_curves(
        sample.some, points, lambda b: [b.columns[column] ** k for k in (1, 2)]
    )
    spread = np.maximum(squares - means**2, 0.0) + 1e-9
    grid = Grid(np.linspace(0.0, 1.0, points)[None])
    return term.columns(spread[None] / spread.sum(), grid).sum(axis=(1, 2))
