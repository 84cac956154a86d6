"""How to fit, what a fit finds, and how it got there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flodestat.fitting.carry_over import CarryOver
from flodestat.fitting.linearised import Expansion, Linearised
from flodestat.fitting.projection import Weighting
from flodestat.fitting.sample import Sample
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design
from flodestat.structure.random_terms import Flow
from flodestat.structure.terms import Grid

# A trial's level may be related to its inputs, as a day's warmth is to its sunshine. The inputs'
# equations give the level this many times its fitted variance, and so lean that much less on it.
LOOSENING = 10.0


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
    theta_from: str


@dataclass(frozen=True)
class History:
    """A row for each iteration of the likelihood's ascent.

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
class Contest:
    """How the two weightings compared.

    Attributes
    ----------
    other_theta : ndarray
        Under the one that was not chosen.
    gain, gain_error : float
        How much smaller equal weighting's held-out error is, as a share, and its standard error.
    pvalue : float or None
        Of the test that they agree on theta and on each input's average effect.
    doubt : ndarray or None
        If they do not, how far off [theta, coef] may be for that reason.
    """

    other_theta: Array
    gain: float
    gain_error: float
    pvalue: float | None
    doubt: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """A finished fit, in the engine's units.

    Attributes
    ----------
    weighting : {"model", "equal"}
    temper : float
        The factor on the effects' precision in that weighting; 0 for the least squares of format
        version 1.
    theta_from : {"inputs", "likelihood", "fixed"}
        A fit from format version 1 may have "least squares".
    theta, coef : ndarray
    scale : float
        The noise variance.
    effect_weights, term_weights : ndarray
        The weights that make Omega, with the groups' after the trials', and Q from their penalties.
    history : History
    converged : bool
    dof : float
        The dimension of the density whose deviance `history` holds.
    contest : Contest or None
    deviations : tuple of ndarray, each (groups, coefficients)
        What each group of each grouping adds to `coef`.
    information : ndarray, (2, coefficients), or None
        The diagonal of ``X'WX`` before and after the groups' coefficients are taken out.
    carry_over : tuple of CarryOver or None
        For a trial of which no grouping is known, then one, and so on; empty if there is none.
    inputs_silent : bool
        Whether theta is the likelihood's because the inputs say nothing about it.
    per_trial : ndarray or None
        Each trial's initial state and effect, from a method that does not take them to be
        the posterior means.
    """

    weighting: str
    temper: float
    theta_from: str
    theta: Array
    coef: Array
    scale: float
    effect_weights: Array
    term_weights: Array
    history: History
    converged: bool
    dof: float
    contest: Contest | None = None
    deviations: tuple[Array, ...] = ()
    information: Array | None = None
    carry_over: tuple[CarryOver | None, ...] = ()
    inputs_silent: bool = False
    per_trial: Array | None = None

    @classmethod
    def at_end(
        cls, history: History, coef: Array, converged: bool, fixed: bool, dof: float
    ) -> Estimate:
        """Return the estimate at which an ascent of the likelihood ended."""
        return cls(
            weighting="model",
            temper=1.0,
            theta_from="fixed" if fixed else "likelihood",
            theta=history.theta[-1],
            coef=coef,
            scale=float(history.scale[-1]),
            effect_weights=history.effect_weights[-1],
            term_weights=history.term_weights[-1],
            history=history,
            converged=converged,
            dof=dof,
        )

    @property
    def theta_estimated(self) -> bool:
        """Whether theta was estimated."""
        return self.theta_from != "fixed"

    @property
    def marginal(self) -> bool:
        """Whether theta maximises the likelihood in which trials' own values are integrated out."""
        return self.theta_from == "likelihood" and self.per_trial is None

    def precision(self, design: Design) -> Array:
        """Return the diagonal of Omega."""
        return (self.effect_weights @ design.random_penalties)[: design.n_effects]

    def fitted_weights(self, design: Design) -> Weighting:
        """Return the weighting that the fitted variances imply."""
        return Weighting.of("model", design, self.effect_weights @ design.random_penalties)

    def carried(self, depth: int) -> CarryOver | None:
        """Return the carry-over for a trial of which this many groupings are known."""
        return self.carry_over[depth] if self.carry_over else None

    def penalty(self, design: Design) -> Array:
        """Return the diagonal of Q.

        Under its own prior, the population's function would cede to the groups' curves much of what
        they all share. So Q is eased until each coefficient is shrunk as the mean of the groups'
        functions is: against the noise alone, and not against how they differ.
        """
        penalty = self.term_weights @ design.penalties
        if self.information is None:
            return penalty
        alone, grouped = self.information
        return penalty * grouped / alone / (1 + penalty * (1 / grouped - 1 / alone))

    def wandering(self, design: Design, level: bool = False) -> float:
        """Return the mean variance, over the noise's, that a trial's curve and any `level` give."""
        grid = Grid(np.linspace(0.0, 1.0, min(design.points, 101))[None])
        variances = (level | ~design.shifts[design.dynamics.order :]) / self.precision(design)
        flows = [
            Flow(design.dynamics, rates, grid, grid.time) for rates in design.rates(self.theta)
        ]
        squares = np.mean([flow.operator(design.effect_forcing(flow)) ** 2 for flow in flows], 0)
        return float(np.tensordot(variances, squares, 1).mean())

    def weights(self, design: Design) -> Weighting:
        """Return the weighting under which theta and the coefficients were found."""
        loose = design.levels_of_random & (self.theta_from == "inputs")
        precision = self.effect_weights @ design.random_penalties * self.temper / LOOSENING**loose
        return Weighting.of(self.weighting, design, precision)

    def expansion(self, design: Design, sample: Sample) -> Expansion:
        """Return the point about which the inference linearises."""
        point = self.theta, self.coef, self.weights(design)
        return Expansion(design, sample, *point, self.theta_estimated, self.deviations)

    def linearised(self, design: Design, sample: Sample) -> Linearised:
        """Return the equations that the estimate solves, if theta is from the same weighting."""
        return self.expansion(design, sample).linearised(
            self.penalty(design), self.theta_from == "inputs", self.coef
        )
