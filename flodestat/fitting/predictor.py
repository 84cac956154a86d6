"""The one predictor: the expected trajectory of a trial, given what is known of it.

Its inputs are always known. `Predictor.expected` also knows its start, given or read off its
first responses, and adds what that start carries over; `Predictor.fitted` knows all its responses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flodestat.fitting import leave_out
from flodestat.fitting.estimate import Estimate
from flodestat.fitting.projection import Propagation, Weighting
from flodestat.fitting.sample import Batch, batches
from flodestat.fitting.scaling import Scaling
from flodestat.numerics import splines
from flodestat.numerics.linalg import cross_product, per_trial
from flodestat.numerics.threads import single_threaded
from flodestat.numerics.trials import Array, Trials
from flodestat.structure.design import Design
from flodestat.structure.random_terms import Flow
from flodestat.structure.terms import Grid

# Before a trial's first response the equation runs backward, which magnifies the noise in that
# response. Past this factor the values say nothing, and are NaN.
_BACKWARD_GROWTH = 100.0
_CALIBRATION_TRIALS = 2000


@dataclass(frozen=True)
class _Path:
    """The solution that has this forcing and, at the first response, this free state.

    `forcing` is (trials, nodes) and `start` is (trials, order).
    """

    flow: Propagation
    forcing: Array
    start: Array

    @property
    def position(self) -> Array:
        return self.flow.operator(self.forcing) + self._free_states()[..., 0]

    @property
    def states(self) -> Array:
        """The response and its derivatives below the order, as (trials, nodes, order)."""
        order = self.start.shape[1]
        return self.flow.operator.states(self.forcing) + self._free_states()[..., :order]

    @property
    def velocity(self) -> Array:
        change = self.states @ self.flow.dynamics.system(self.flow.rates).T
        change[..., -1] += self.forcing
        return change[..., 0]

    def with_effects(self, effects: Array) -> _Path:
        """Add trial effects, given as (trials, coefficients), to the forcing."""
        own = per_trial(self.flow.design.effect_forcing(self.flow).swapaxes(0, 1), effects[None])[0]
        return replace(self, forcing=self.forcing + own)

    def _free_states(self) -> Array:
        return (_transitions(self.flow) @ self.start[:, None, :, None])[..., 0]


def _transitions(flow: Flow) -> Array:
    """Carry a state from the first response to every node, earlier ones included."""
    lost = -flow.elapsed * flow.rates[:1].sum() > np.log(_BACKWARD_GROWTH)
    matrices = flow.dynamics.transitions(flow.rates, np.where(lost, 0.0, flow.elapsed))
    matrices[lost] = np.nan
    return matrices


@dataclass(frozen=True)
class Predictor:
    """Evaluates an estimate on trials, a batch at a time, in the user's units.

    `start` holds each trial's state at its first node; if it is None, trials start from their
    first responses.
    """

    design: Design
    scaling: Scaling
    estimate: Estimate
    trials: Trials
    start: Array | None = None

    def take(self, rows: Array | slice) -> Predictor:
        """Return the predictor of some of the training trials."""
        own = self.estimate.per_trial
        estimate = replace(self.estimate, per_trial=None if own is None else own[rows])
        return replace(self, estimate=estimate, trials=self.trials.take(rows))

    def expected(self) -> Array:
        """Return the predicted response."""
        return self._as_response(self._map(lambda batch: self._from_start(batch).position))

    def velocity(self) -> Array:
        """Return the predicted derivative."""
        unit = self.scaling.forcing_unit(1)
        return self._map(lambda batch: self._from_start(batch).velocity) * unit

    def without_carry_over(self) -> Predictor:
        """Return the predictor that solves the equation alone."""
        return replace(self, estimate=replace(self.estimate, carry_over=None))

    def too_late(self) -> Array:
        """Say which trials begin too late for the carry-over that the others get."""
        trials, carry = self.trials, self.estimate.carry_over
        first = np.isnan(trials.response).argmin(axis=1)[:, None]
        begins = np.take_along_axis(self.scaling.time(trials.time), first, 1)[:, 0]
        return begins > (np.inf if carry is None else carry.latest)

    def variances(self, covariance: Array, training: Trials, calibrated: bool) -> Array:
        """Return the variance of the predicted mean and of responses about it, on a last axis.

        `covariance` is that of [theta, coef]. The variances of a trial's effects are fitted to its
        quick wiggles, and on real data they can be several times off about how far it strays over
        its whole length. If `calibrated`, they are rescaled by time to the training errors.
        """
        some = self._on_some_of(training)
        errors = some._parameter_errors(covariance)
        found = self._map(lambda batch: self._variances(batch, errors))
        if calibrated:
            of_mean, about_mean = np.moveaxis(
                some._map(lambda b: some._variances(b, errors)), -1, 0
            )
            # Fitting took the mean's variance out of the training errors.
            found[..., 1] *= some._by_time(
                (some._squared_errors() + of_mean) / about_mean, self.trials
            )
        else:
            found[..., 1] *= some._share_left(self.trials)
        found *= self.scaling.response_spread**2
        if (late := self.too_late()).any():
            alone = self.without_carry_over().variances(covariance, training, calibrated)
            found[late] = alone[late]
        return found

    def simulated(self, rng: np.random.Generator, training: Trials) -> Array:
        """Return predictions with new noise, and as much of new effects as is not carried over."""
        deviation = np.sqrt(self.estimate.scale)
        sizes = deviation / np.sqrt(self.estimate.precision(self.design))
        effects = rng.standard_normal((len(self.trials), len(sizes))) * sizes

        def draw(batch: Batch) -> Array:
            path = self._from_start(batch)
            return np.stack([path.position, path.with_effects(effects[batch.unit]).position], -1)

        mean, drawn = np.moveaxis(self._map(draw), -1, 0)
        share = self._on_some_of(training)._share_left(self.trials)
        share = np.where(self.too_late()[:, None], 1.0, share)
        noise = deviation * rng.standard_normal(self.trials.response.shape)
        return self._as_response(mean + np.sqrt(share) * (drawn - mean) + noise)

    def fitted(self) -> Array:
        """Return the fit with trial effects and estimated initial states."""
        return self._as_response(self._map(lambda batch: self._hindsight(batch)[0].position))

    def initial_states(self) -> Array:
        """Return each trial's estimated state at its first node."""
        states = self._map(lambda batch: self._hindsight(batch)[0].states[:, 0])
        states *= self.scaling.state_units(self.design.dynamics.order)
        states[:, :1] += self.scaling.response_centre
        return states

    def effects(self, time: Array) -> Array:
        """Return each trial's own forcing at the given times."""
        grid, dynamics = Grid(self.scaling.time(time)[None]), self.design.dynamics

        def forcing(batch: Batch) -> Array:
            path, effects = self._hindsight(batch)
            flow = Flow(dynamics, path.flow.rates, grid, grid.time)
            return effects @ self.design.effect_forcing(flow)[:, 0]

        return self._map(forcing) * self.scaling.forcing_unit(dynamics.order)

    def _from_start(self, batch: Batch, theta: Array | None = None) -> _Path:
        flow = Propagation(self.design, batch, self.estimate.theta if theta is None else theta)
        forcing = flow.forcing(batch, self.estimate.coef)
        start = None if self.start is None else self.start[batch.unit]
        if self.estimate.carry_over is not None:
            forcing += self.estimate.carry_over.forcing(self.design, batch, start)
        if start is not None:
            return _Path(flow, forcing, start)
        residual = flow.residual(batch, forcing)
        return _Path(flow, forcing, flow.anchored.coefficients(residual[None])[0])

    def _hindsight(self, batch: Batch) -> tuple[_Path, Array]:
        """Return the fit to each whole curve, and its trial effects."""
        design, estimate, order = self.design, self.estimate, self.design.dynamics.order
        flow = Propagation(design, batch, estimate.theta)
        forcing = flow.forcing(batch, estimate.coef)
        if estimate.per_trial is None:
            projection = flow.projection(Weighting("model", estimate.precision(design)))
            own = projection.coefficients(flow.residual(batch, forcing)[None])[0]
        else:
            own = estimate.per_trial[batch.unit]
        return _Path(flow, forcing, own[:, :order]).with_effects(own[:, order:]), own[:, order:]

    def _gradient(self, batch: Batch) -> tuple[Propagation, Array, Array]:
        """Return how a prediction changes with [theta, coef, carry-over], and with the effects."""
        design, estimate, carry = self.design, self.estimate, self.estimate.carry_over
        flow = Propagation(design, batch, estimate.theta)
        gradient = flow.columns(batch, before=estimate.theta.size)
        if carry is not None:
            start = None if self.start is None else self.start[batch.unit]
            gradient = np.concatenate([gradient, carry.stack(flow, batch, start)])
        effects = flow.operator(design.effect_forcing(flow))
        if self.start is None and design.dynamics.order:
            # A prediction from the first responses is spared whatever had been done to them.
            free = _transitions(flow)[:, :, 0].swapaxes(1, 2)
            effects = np.broadcast_to(effects, (len(effects), *batch.observed.shape))
            gradient, effects = (
                stack - per_trial(free, flow.anchored.coefficients(stack))
                for stack in (gradient, effects)
            )
        for index, (*pair, width) in enumerate(design.parameters.around(estimate.theta)):
            if design.parameters.affecting(batch.level)[index]:
                up, down = (self._from_start(batch, theta).position for theta in pair)
                gradient[index] = (up - down) / width
        return flow, gradient, effects

    def _variances(self, batch: Batch, covariance: Array) -> Array:
        flow, gradient, effects = self._gradient(batch)
        spread = np.ones(batch.response.shape)
        spread += np.tensordot(1 / self.estimate.precision(self.design), effects**2, 1)
        if self.start is None and self.design.dynamics.order:  # the first responses' noise
            free, solver = _transitions(flow)[:, :, 0], flow.anchored.solver
            spread += (free @ (solver @ solver.swapaxes(1, 2)) * free).sum(axis=-1)
        mean = (np.tensordot(covariance, gradient, 1) * gradient).sum(axis=0)
        return np.stack([np.maximum(mean, 0.0), self.estimate.scale * spread], axis=-1)

    def _parameter_errors(self, covariance: Array) -> Array:
        """Extend the covariance of [theta, coef] to the carry-over, from training trials.

        The carry-over makes up for part of their error, and adds its own.
        """
        carry, size = self.estimate.carry_over, len(covariance)
        if carry is None:
            return covariance
        group = np.unique(self.trials.group, return_inverse=True)[1]
        gram, scores = (
            np.zeros((size + len(carry.coef) + 1,) * 2),
            np.zeros((len(group), len(carry.coef))),
        )
        for batch in batches(self.trials, self.design, self.scaling):
            errors = batch.response - self._from_start(batch).position
            stack = np.where(batch.observed, [*self._gradient(batch)[1], errors], 0.0)
            gram += cross_product(stack)
            np.add.at(scores, group[batch.unit], np.einsum("knj,nj->nk", stack[size:-1], stack[-1]))
        inverse = leave_out.inverse(gram[size:, size:], carry.penalty)
        through = np.vstack([np.eye(size), -inverse @ gram[size:-1, :size]])
        scores = scores[: group.max() + 1] @ inverse
        own = np.atleast_2d(np.cov(scores, rowvar=False)) * len(scores)
        return through @ covariance @ through.T + np.pad(own, (size, 0))

    def _on_some_of(self, training: Trials) -> Predictor:
        rows = slice(None, None, -(-len(training) // _CALIBRATION_TRIALS))
        return replace(self, trials=training, start=None).take(rows)

    def _squared_errors(self) -> Array:
        return ((self.trials.response - self.expected()) / self.scaling.response_spread) ** 2

    def _share_left(self, trials: Trials) -> Array | float:
        """Return the share of the equation's errors that the carry-over leaves, by time."""
        if self.estimate.carry_over is None:
            return 1.0
        left, whole = (
            self._by_time(one._squared_errors() / self.estimate.scale, trials)
            for one in (self, self.without_carry_over())
        )
        return np.minimum(left / whole, 1.0)

    def _by_time(self, ratios: Array, trials: Trials) -> Array:
        """Return the local mean of a ratio for each response, at other trials' times."""
        used = ~np.isnan(self.trials.response)
        used &= used.cumsum(axis=1) > self.design.anchor_points
        size = max(4, *(term.n_basis for term in self.design.terms))
        when = np.broadcast_to(self.scaling.time(self.trials.time), used.shape)[used]
        weights = splines.sparse_basis(when, size).T
        # A mean under each spline, which one point of ratio 1 keeps defined where none falls.
        local = (weights @ ratios[used] + 1) / (weights @ np.ones(len(when)) + 1)
        return splines.spline(local)(self.scaling.time(trials.time))

    def _as_response(self, values: Array) -> Array:
        values *= self.scaling.response_spread
        values += self.scaling.response_centre
        return values

    def _map(self, function: Callable[[Batch], Array]) -> Array:
        result = np.empty(0)
        with single_threaded():
            for batch in batches(self.trials, self.design, self.scaling):
                part = function(batch)
                if not len(result):
                    result = np.empty((len(self.trials), *part.shape[1:]))
                result[batch.unit] = part
        return result
