"""Dynamics with inertia: ``y'' = -damping y' - stiffness y + forcing``."""

from __future__ import annotations

import math

import numpy as np

from flodestat.numerics.trials import Array
from flodestat.structure.dynamics.equation import Dynamics


class SecondOrder(Dynamics):
    """A damped oscillator, whether under-, over- or critically damped."""

    key = "second-order"
    names = ("damping", "stiffness")
    state_names = ("position", "velocity")
    simpler = "order=1"
    hidden_state = True

    def candidates(self, step: float) -> Array:
        """Return a ladder of natural frequencies, each lightly and heavily damped.

        The likelihood has a mode near each frequency that the data hold. The light damping
        makes a resonance as wide as the rungs are apart, so that none is stepped over.
        """
        top = math.sqrt(self.upper_bounds(step)[1])
        frequencies = np.geomspace(1.5, top, 1 + math.ceil(math.log(top / 1.5) / 0.3))
        return np.array(
            [(2 * ratio * omega, omega**2) for ratio in (0.15, 1.0) for omega in frequencies]
        )

    def upper_bounds(self, step: float) -> Array:
        """Return the first-order bound for damping, and stay below the Nyquist frequency."""
        return np.array([10.0 / step, (0.9 * math.pi / step) ** 2])

    def derived(self) -> dict[str, tuple[float, Array]]:
        """Return sqrt(stiffness), in radians per unit of time, and the damping ratio."""
        return {
            "natural frequency": (1.0, np.array([0.0, 0.5])),
            "damping ratio": (0.5, np.array([1.0, -0.5])),
        }

    def anchor_points(self, points: int) -> int:
        """Return 3 to 5: two points would give a velocity that is mostly noise."""
        return min(max(points // 8, 3), 5, points - 1)
