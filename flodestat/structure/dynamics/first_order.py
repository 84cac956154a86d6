"""The paper's dynamics: ``y' = -alpha y + forcing``."""

from __future__ import annotations

import math

import numpy as np

from flodestat.numerics.trials import Array
from flodestat.structure.dynamics.equation import Dynamics


class FirstOrder(Dynamics):
    """A response that forgets its past at the rate alpha."""

    key = "first-order"
    names = ("alpha",)
    state_names = ("position",)
    simpler = "FConc, the concurrent model"

    def candidates(self, step: float) -> Array:
        """Return rates from 0 to the bound, each about 2.5 times the last."""
        top = math.log1p(self.upper_bounds(step)[0])
        return np.expm1(np.linspace(0.0, top, 1 + math.ceil(top / 0.9)))[:, None]

    def upper_bounds(self, step: float) -> Array:
        """Return the rate at which a sample keeps exp(-10) of the one before."""
        return np.array([10.0 / step])

    def derived(self) -> dict[str, tuple[float, Array]]:
        """Return the half-life, log(2) / alpha."""
        return {"half-life": (math.log(2.0), np.array([-1.0]))}
