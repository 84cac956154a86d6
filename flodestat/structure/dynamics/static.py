"""No dynamics: the response is the forcing, as in historical and concurrent regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flodestat.numerics.trials import Array
from flodestat.structure.dynamics.equation import Dynamics, Operator


@dataclass(frozen=True)
class _Identity:
    points: int

    @property
    def matrix(self) -> Array:
        return np.eye(self.points)

    def __call__(self, forcing: Array) -> Array:
        return forcing

    def states(self, forcing: Array) -> Array:
        return np.empty((*forcing.shape, 0))


class Static(Dynamics):
    """The equation of order zero, with no rates and no initial state."""

    key = "static"

    def operator(self, rates: Array, time: Array) -> Operator:
        """Return the identity."""
        return _Identity(time.shape[1])

    def transitions(self, rates: Array, elapsed: Array) -> Array:
        """Return one row, for the response, of no columns."""
        return np.empty((*elapsed.shape, 1, 0))
