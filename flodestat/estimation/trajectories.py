"""The curves that a fit implies for a batch of trials: forecasts, and fits with hindsight."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.estimate import Estimate
from flodestat.estimation.normal_equations import RATE_STEP
from flodestat.estimation.projection import Propagation, per_trial
from flodestat.estimation.sample import Batch
from flodestat.numerics.trials import Array

# Before a trial's first response the equation runs backward, which magnifies the noise in that
# response. Past this factor the values say nothing, and are NaN.
_BACKWARD_GROWTH = 100.0


@dataclass(frozen=True)
class Path:
    """The solution that has this forcing and, at the first response, this free state.

    `forcing` is (trials, nodes) and `start` is (trials, order).
    """

    propagation: Propagation
    forcing: Array
    start: Array

    @property
    def position(self) -> Array:
        """The response, as (trials, nodes)."""
        return self.propagation.operator(self.forcing) + self._free_states()[..., 0]

    @property
    def states(self) -> Array:
        """The response and its derivatives below the order, as (trials, nodes, order)."""
        order = self.start.shape[1]
        return self.propagation.operator.states(self.forcing) + self._free_states()[..., :order]

    @property
    def velocity(self) -> Array:
        """The response's derivative, from the equation itself."""
        system = self.propagation.design.dynamics.system(self.propagation.rates)
        change = self.states @ system.T
        change[..., -1] += self.forcing
        return change[..., 0]

    def _free_states(self) -> Array:
        return (_transitions(self.propagation) @ self.start[:, None, :, None])[..., 0]


def forecast(design: Design, estimate: Estimate, batch: Batch, start: Array | None) -> Path:
    """Predict with no trial effect, from `start` or else from the first responses."""
    propagation = Propagation(design, batch, estimate.rates[batch.level])
    return _from_start(propagation, design.forcing(batch, estimate.coef), start)


def hindsight(design: Design, estimate: Estimate, batch: Batch) -> tuple[Path, Array]:
    """Return the fit to each whole curve, and its trial effects as (trials, K)."""
    propagation = Propagation(design, batch, estimate.rates[batch.level])
    forcing, order = design.forcing(batch, estimate.coef), design.dynamics.order
    if estimate.per_trial is None:
        projection = propagation.projection(estimate.precision(design))
        own = projection.coefficients(propagation.residual(batch, forcing)[None])[0]
    else:
        own = estimate.per_trial[batch.unit]
    return with_effects(Path(propagation, forcing, own[:, :order]), own[:, order:]), own[:, order:]


def with_effects(path: Path, effects: Array) -> Path:
    """Add trial effects, given as (trials, K), to a path's forcing."""
    propagation = path.propagation
    shapes = propagation.design.effects.shapes(propagation.batch.grid).swapaxes(0, 1)
    return Path(propagation, path.forcing + per_trial(shapes, effects[None])[0], path.start)


def forecast_variances(
    design: Design, estimate: Estimate, batch: Batch, start: Array | None, covariance: Array
) -> tuple[Array, Array]:
    """Return the variance of a forecast's mean, and that of new responses about the mean.

    `covariance` is that of [rates, coef]. A forecast from the first responses inherits their
    noise, and is spared whatever the trial effect had done to them.
    """
    path = forecast(design, estimate, batch, start)
    propagation, order = path.propagation, design.dynamics.order
    gradient = np.zeros((design.n_rates + design.size, *batch.response.shape))
    design.fill(gradient[design.n_rates :], batch, propagation.operator)
    effects = propagation.effect_curves.swapaxes(0, 1)
    spread = np.ones(batch.response.shape)
    if start is None and order:
        free, solver = _transitions(propagation)[:, :, 0], propagation.anchored.solver

        def anchored(stack: Array) -> Array:
            return stack - per_trial(free.swapaxes(1, 2), per_trial(solver.swapaxes(1, 2), stack))

        gradient = anchored(gradient)
        effects = anchored(np.broadcast_to(effects, (len(effects), *batch.observed.shape)))
        spread += (free @ (solver @ solver.swapaxes(1, 2)) * free).sum(axis=-1)
    for index, step in enumerate(RATE_STEP * np.diag(1 + propagation.rates)):
        up, down = (
            _from_start(Propagation(design, batch, rates), path.forcing, start).position
            for rates in (propagation.rates + step, propagation.rates - step)
        )
        gradient[batch.level * order + index] = (up - down) / (2 * step[index])
    spread += np.tensordot(1 / estimate.precision(design), effects**2, 1)
    mean = (np.tensordot(covariance, gradient, 1) * gradient).sum(axis=0)
    return np.maximum(mean, 0.0), estimate.scale * spread


def _from_start(propagation: Propagation, forcing: Array, start: Array | None) -> Path:
    if start is None:
        residual = propagation.residual(propagation.batch, forcing)
        start = propagation.anchored.coefficients(residual[None])[0]
    return Path(propagation, forcing, start)


def _transitions(propagation: Propagation) -> Array:
    """Carry a state from the first response to every node, earlier ones included."""
    dynamics, rates = propagation.design.dynamics, propagation.rates
    elapsed = propagation.batch.elapsed
    lost = -elapsed * rates[:1].sum() > np.log(_BACKWARD_GROWTH)
    matrices = dynamics.transitions(rates, np.where(lost, 0.0, elapsed))
    matrices[lost] = np.nan
    return matrices
