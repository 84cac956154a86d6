"""Plain least squares from each trial's first responses.

No new fit uses it. It is the equal weighting of format version 1, whose bootstrap needs it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flodestat.fitting.projection import Propagations, Weighting
from flodestat.fitting.sample import Batch
from flodestat.fitting.sources.source import Weighed
from flodestat.numerics.linalg import cross_product, total
from flodestat.numerics.trials import Array
from flodestat.structure.design import Design


class Anchored:
    """A source that ignores the weighting."""

    def __init__(self, design: Design, parts: Sequence[Batch], shared: object) -> None:
        self._design, self._parts = design, parts

    def weigh(self, theta: Array, weighting: Weighting) -> Weighed:
        """Return the cross-products of the errors of prediction."""
        flows = map(Propagations(self._design, theta), self._parts)
        stacks = (f.from_start(f.data(batch)) for f, batch in zip(flows, self._parts, strict=True))
        return Weighed(total(map(cross_product, stacks))[None], 0.0, np.zeros_like)
