"""A model as the engine sees it: dynamics, one term for each column, and trial effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from flodestat.estimation.dynamics import Dynamics, Operator
from flodestat.estimation.sample import Batch
from flodestat.estimation.terms import Curve, Term
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Design:
    """Everything that distinguishes one model from another.

    Attributes
    ----------
    dynamics : Dynamics
    terms : tuple of Curve or Surface
        One for each column.
    effects : Curve
        The trial effect; of size 0 if there is none.
    step : float
        The typical time between samples, on [0, 1].
    levels : int
        The number of sets of trials that have rates of their own.
    """

    dynamics: Dynamics
    terms: tuple[Term, ...]
    effects: Curve
    step: float
    levels: int = 1

    @cached_property
    def slices(self) -> list[slice]:
        """Each term's place among the coefficients."""
        ends = accumulate((term.size for term in self.terms), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(term.size for term in self.terms)

    @cached_property
    def penalties(self) -> Array:
        """The diagonal of each penalty, as (penalties, coefficients)."""
        return block_diag(np.empty((0, 0)), *(term.penalties for term in self.terms))

    def for_penalties(self, values: Array) -> Array:
        """Repeat a value for each term once for each of its penalties."""
        return np.repeat(values, [len(term.penalties) for term in self.terms])

    @property
    def n_rates(self) -> int:
        """The number of rates over all levels."""
        return self.levels * self.dynamics.order

    @property
    def upper_bounds(self) -> Array:
        """The largest rates, as (levels, order)."""
        return np.tile(self.dynamics.upper_bounds(self.step), (self.levels, 1))

    @property
    def anchor_points(self) -> int:
        """The number of first responses from which a prediction starts."""
        return self.dynamics.anchor_points(round(1 / self.step) + 1)

    def forcing(self, batch: Batch, coef: Array) -> Array:
        """Return the sum of all terms, as (trials, nodes)."""
        total = np.zeros(batch.response.shape)
        for term, values, part in zip(self.terms, batch.columns, self.slices, strict=True):
            total += term.forcing(values, coef[part], batch.grid)
        return total

    def fill(self, stack: Array, batch: Batch, operator: Operator) -> None:
        """Write X into a stack of the shape (coefficients, trials, nodes)."""
        for term, values, part in zip(self.terms, batch.columns, self.slices, strict=True):
            if values.shape[1] == 1:  # constant within trials: integrate once, then multiply
                unit = term.columns(np.ones((1, 1)), batch.grid)
                np.multiply(operator(unit), values, out=stack[part])
            else:
                stack[part] = operator(term.columns(values, batch.grid))
