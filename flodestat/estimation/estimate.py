"""What a fit finds, and how it got there."""

from __future__ import annotations

from dataclasses import dataclass

from flodestat.estimation.design import Design
from flodestat.estimation.leave_out import Linearisation
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class History:
    """A row for each iteration; the last holds the estimates.

    Attributes
    ----------
    deviance, scale : ndarray, (iterations,)
    rates : ndarray, (iterations, levels, order)
    effect_weights, term_weights : ndarray, (iterations, penalties)
        The weights that make Omega and Q from their penalties.
    """

    deviance: Array
    scale: Array
    rates: Array
    effect_weights: Array
    term_weights: Array


@dataclass(frozen=True)
class Estimate:
    """A finished fit, in the engine's units.

    Attributes
    ----------
    weighting : {"model", "equal"}
    coef : ndarray
    history : History
    converged : bool
    rates_estimated : bool
    dof : float
        The dimension of the density whose deviance `history` holds.
    other_rates : ndarray or None
        The rates under the weighting that was not chosen, if it was tried.
    gain : tuple of float or None
        How much smaller equal weighting's held-out error is, as a share, and its standard error.
    per_trial : ndarray or None
        Each trial's initial state and effect, from a method that does not take them to be
        the posterior means.
    """

    weighting: str
    coef: Array
    history: History
    converged: bool
    rates_estimated: bool
    dof: float
    other_rates: Array | None = None
    gain: tuple[float, float] | None = None
    per_trial: Array | None = None

    @property
    def rates(self) -> Array:
        """The rates, as (levels, order)."""
        return self.history.rates[-1]

    @property
    def scale(self) -> float:
        """The noise variance."""
        return float(self.history.scale[-1])

    def precision(self, design: Design) -> Array:
        """Return the diagonal of Omega."""
        return self.history.effect_weights[-1] @ design.effects.penalties

    def penalty(self, design: Design) -> Array:
        """Return the diagonal of Q."""
        return self.history.term_weights[-1] @ design.penalties

    def linearisation(self, design: Design) -> Linearisation:
        """Return the linear model that the inference rests on."""
        precision = self.precision(design) if self.weighting == "model" else None
        return Linearisation(design, self.rates, self.coef, precision, self.rates_estimated)
