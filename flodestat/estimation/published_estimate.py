"""The published algorithm's results in the engine's terms, so that they share its inference."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.dynamics.published import PublishedFirstOrder
from flodestat.estimation.estimate import Estimate, History
from flodestat.estimation.fit import Settings
from flodestat.estimation.published import published_penalty, run_published
from flodestat.estimation.terms import Curve
from flodestat.numerics.trials import Array, Trials


def published_design(design: Design, points: int, shrinkage: float) -> Design:
    """Swap in the published quadrature and penalty."""
    n_basis = design.terms[0].n_basis
    curve = Curve.penalised_by(published_penalty(points, n_basis, shrinkage))
    effects = curve if design.effects.size else design.effects
    return Design(PublishedFirstOrder(), (curve,) * len(design.terms), effects, design.step)


def published_estimate(
    trials: Trials, design: Design, shrinkage: float, settings: Settings
) -> Estimate:
    """Run the algorithm on complete trials, given a `published_design`."""
    term, effects = design.terms[0], design.effects
    found = run_published(
        trials.response,
        np.stack(np.broadcast_arrays(*trials.columns, trials.response)[:-1], axis=-1),
        term.n_basis,
        shrinkage=shrinkage,
        random_effects=bool(effects.size),
        start_alpha=None if settings.start is None else settings.start.item(),
        fixed_alpha=None if settings.fixed is None else settings.fixed.item(),
        maxiter=settings.maxiter,
        tol=settings.tol,
    )
    scale = found.history["noise_variance"]

    def weights(name: str, copies: int) -> Array:
        return np.tile((scale / np.maximum(found.history[name], 1e-100))[:, None], copies)

    history = History(
        -2 * found.history["llf"],
        scale,
        found.history["alpha"][:, None, None],
        weights("trial_variance", len(effects.penalties)),
        weights("coefficient_variance", len(design.terms)),
    )
    own = (found.trial_coefficients @ term.rotation)[:, : effects.size]
    return Estimate(
        "model",
        (found.coefficients @ term.rotation).ravel(),
        history,
        found.converged,
        settings.fixed is None,
        float(trials.response.size - len(trials)),
        per_trial=np.column_stack([found.initial_values, own]),
    )


@dataclass(frozen=True)
class PublishedRefit:
    """Runs the published algorithm again on the trials that a bootstrap replicate drew."""

    trials: Trials
    unit: Array
    design: Design
    shrinkage: float
    settings: Settings

    def __call__(self, counts: Array) -> Array:
        """Return [alpha, coef]. Reaching the iteration limit is one of the algorithm's ends."""
        drawn = self.trials.take(np.repeat(np.arange(len(self.unit)), counts[self.unit]))
        estimate = published_estimate(drawn, self.design, self.shrinkage, self.settings)
        return np.append(estimate.rates, estimate.coef)

    def holding(self, rates: Array) -> PublishedRefit:
        """Return the same with alpha fixed."""
        return replace(self, settings=replace(self.settings, start=None, fixed=rates))
