"""The general way to form cross-products, which serves any design and any trials."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flodestat.fitting.projection import Projection, Propagation, Weighting
from flodestat.fitting.sample import Batch
from flodestat.fitting.sources.source import Weighed, trial_moments, weighted_gram
from flodestat.numerics.linalg import cross_product, per_trial, total
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design


class Trialwise:
    """Any trials, through their design, a batch at a time. Nothing is J x J on long grids.

    With `keep`, the design is reused until theta changes. Without, it is built again
    whenever it is needed, and memory stays at one batch's.
    """

    @staticmethod
    def cost(design: Design, rows: int, nodes: int) -> float:
        """Return the rough arithmetic of one evaluation."""
        return rows * nodes * (design.size + 1) * (design.size + 200)

    def __init__(self, design: Design, parts: Sequence[Batch], keep: bool) -> None:
        self._design, self._parts, self._keep, self.level = design, parts, keep, parts[0].level
        self._last: tuple[Array, list[_Products]] | None = None

    def weigh(self, theta: Array, weighting: Weighting) -> Weighed:
        """Return the trials' weighted cross-products at theta."""
        if self._last is None or not np.array_equal(self._last[0], theta):
            self._last = theta, self._products(theta)
        products = self._last[1]
        gram, log_determinant = np.zeros((self._design.size + 1,) * 2), 0.0
        for part in products:
            one, share = part.weigh(weighting)
            gram, log_determinant = gram + one, log_determinant + share
        return Weighed(
            gram,
            log_determinant,
            lambda second: total(part.effect_moments(weighting, second) for part in products),
        )

    def _products(self, theta: Array) -> list[_Products]:
        first = self._parts[0]
        shared = Propagation(self._design, first, theta) if first.complete else None
        return [_Products(self._design, part, theta, shared, self._keep) for part in self._parts]


class _Products:
    """One batch's design at given theta, reduced to ``Z'Z`` and ``U'Z``, with Z = [X y]."""

    def __init__(
        self, design: Design, batch: Batch, theta: Array, shared: Propagation | None, keep: bool
    ) -> None:
        self._design, self._batch, self._theta, self._keep = design, batch, theta, keep
        self._propagation = shared
        self._reduced: tuple[Array, Array] | None = None

    def weigh(self, weighting: Weighting) -> tuple[Array, float]:
        propagation = self._propagate()
        projection = propagation.projection(weighting)
        if weighting.name == "equal":
            return cross_product(projection.whiten(propagation.data(self._batch))), 0.0
        gram = weighted_gram(projection, *self._reduce(propagation, projection))
        return gram, float(self._batch.pattern_count @ projection.log_determinant)

    def effect_moments(self, weighting: Weighting, second: Array) -> Array:
        propagation = self._propagate()
        projection = propagation.projection(weighting)
        _, against = self._reduce(propagation, projection)
        return trial_moments(projection, self._batch.pattern_count, against, second)

    def _propagate(self) -> Propagation:
        made = self._propagation or Propagation(self._design, self._batch, self._theta)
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
