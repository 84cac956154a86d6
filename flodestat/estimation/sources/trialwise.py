"""Ragged or gappy trials, and surfaces."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flodestat.estimation.design import Design
from flodestat.estimation.projection import Projection, Propagation, cross_product, per_trial
from flodestat.estimation.sample import Batch
from flodestat.estimation.sources.base import Weighed, trial_moments, weighted_gram
from flodestat.numerics.linalg import total
from flodestat.numerics.trials import Array


class Trialwise:
    """Any trials, through their design, a batch at a time. Nothing is J x J on long grids.

    With `keep`, the design is reused until the rates change. Without, it is built again
    whenever it is needed, and memory stays at one batch's.
    """

    def __init__(self, design: Design, parts: Sequence[Batch], keep: bool) -> None:
        self._design, self._parts, self._keep, self.level = design, parts, keep, parts[0].level
        self._last: tuple[Array, list[_Products]] | None = None

    def weigh(self, rates: Array, precision: Array | None) -> Weighed:
        """Apply model weighting with this precision, or equal weighting if it is None."""
        if self._last is None or not np.array_equal(self._last[0], rates):
            self._last = rates, self._products(rates)
        products = self._last[1]
        gram, log_determinant = np.zeros((self._design.size + 1,) * 2), 0.0
        for part in products:
            one, share = part.weigh(precision)
            gram, log_determinant = gram + one, log_determinant + share
        return Weighed(
            gram,
            log_determinant,
            lambda second: total(part.effect_moments(precision, second) for part in products),
        )

    def _products(self, rates: Array) -> list[_Products]:
        first = self._parts[0]
        shared = Propagation(self._design, first, rates) if first.complete else None
        return [_Products(self._design, part, rates, shared, self._keep) for part in self._parts]


class _Products:
    """One batch's design at given rates, reduced to ``Z'Z`` and ``U'Z``, with Z = [X y]."""

    def __init__(
        self, design: Design, batch: Batch, rates: Array, shared: Propagation | None, keep: bool
    ) -> None:
        self._design, self._batch, self._rates, self._keep = design, batch, rates, keep
        self._propagation = shared
        self._reduced: tuple[Array, Array] | None = None

    def weigh(self, precision: Array | None) -> tuple[Array, float]:
        propagation = self._propagate()
        projection = propagation.projection(precision)
        if precision is None:
            return cross_product(projection.whiten(propagation.data(self._batch))), 0.0
        gram = weighted_gram(projection, *self._reduce(propagation, projection))
        return gram, float(self._batch.pattern_count @ projection.log_determinant)

    def effect_moments(self, precision: Array | None, second: Array) -> Array:
        propagation = self._propagate()
        projection = propagation.projection(precision)
        _, against = self._reduce(propagation, projection)
        return trial_moments(projection, self._batch.pattern_count, against, second)

    def _propagate(self) -> Propagation:
        made = self._propagation or Propagation(self._design, self._batch, self._rates)
        if self._keep:
            self._propagation = made
        return made

    def _reduce(self, propagation: Propagation, projection: Projection) -> tuple[Array, Array]:
        reduced = self._reduced
        if reduced is None:
            stack = propagation.data(self._batch)
            reduced = cross_product(stack), per_trial(projection.basis.swapaxes(1, 2), stack)
        if self._keep:
            self._reduced = reduced
        return reduced
