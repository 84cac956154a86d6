"""How to fit, what a fit finds, and how it got there."""

from __future__ import annotations

from dataclasses import dataclass

from flodestat.fitting.leave_out import Linearised
from flodestat.fitting.projection import EQUAL, Weighting
from flodestat.fitting.sample import Sample
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`, checked. `start` and `fixed` are values of theta, or None."""

    method: str
    weighting: str
    cov_type: str
    start: Array | None
    fixed: Array | None
    maxiter: int
    tol: float


@dataclass(frozen=True)
class History:
    """A row for each iteration; the last holds the estimates.

    Attributes
    ----------
    deviance, scale : ndarray, (iterations,)
    theta : ndarray, (iterations, parameters)
    effect_weights, term_weights : ndarray, (iterations, penalties)
        The weights that make Omega and Q from their penalties.
    """

    deviance: Array
    scale: Array
    theta: Array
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
    theta_estimated : bool
    dof : float
        The dimension of the density whose deviance `history` holds.
    other_theta : ndarray or None
        Theta under the weighting that was not chosen, if it was tried.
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
    theta_estimated: bool
    dof: float
    other_theta: Array | None = None
    gain: tuple[float, float] | None = None
    per_trial: Array | None = None

    @property
    def theta(self) -> Array:
        """The parameters that enter the mean, but not linearly."""
        return self.history.theta[-1]

    @property
    def scale(self) -> float:
        """The noise variance."""
        return float(self.history.scale[-1])

    @property
    def marginal(self) -> bool:
        """Whether theta maximises the likelihood in which trials' own values are integrated out."""
        return self.weighting == "model" and self.per_trial is None

    def precision(self, design: Design) -> Array:
        """Return the diagonal of Omega."""
        return self.history.effect_weights[-1] @ design.effect_penalties

    def penalty(self, design: Design) -> Array:
        """Return the diagonal of Q."""
        return self.history.term_weights[-1] @ design.penalties

    def linearised(self, design: Design, sample: Sample) -> Linearised:
        """Return the linear model that the inference rests on."""
        model = Weighting("model", self.precision(design))
        weighting = model if self.weighting == "model" else EQUAL
        return Linearised(
            design,
            sample,
            self.theta,
            self.coef,
            weighting,
            self.theta_estimated,
            self.penalty(design),
        )
