"""What the engine asks of a kind of dynamics."""

from __future__ import annotations

import math
from typing import ClassVar, Protocol

import numpy as np

from flodestat.numerics.ode import Integrator, exponentials
from flodestat.numerics.trials import Array

_TYPICAL_FREQUENCY = 10.0  # radians per trial: a bump or two


class Operator(Protocol):
    """A linear map from forcing to response."""

    @property
    def matrix(self) -> Array:
        """The map as a J x J matrix, on a shared grid."""

    def __call__(self, forcing: Array) -> Array:
        """Return the response from rest."""

    def states(self, forcing: Array) -> Array:
        """Return the response and its derivatives below the order, on a new last axis."""


class Dynamics:
    """The equation ``y^(n) + rates[0] y^(n-1) + ... + rates[n-1] y = forcing``.

    ``rates[k]`` therefore has the unit time^-(k+1), and lies between 0 and `upper_bounds`. The
    defaults are those of order zero.
    """

    key: ClassVar[str]
    names: ClassVar[tuple[str, ...]] = ()
    state_names: ClassVar[tuple[str, ...]] = ()
    simpler: ClassVar[str] = ""  # what to fit when a rate is too fast for the samples
    hidden_state: ClassVar[bool] = False  # whether part of the initial state is not observed

    @property
    def order(self) -> int:
        """The number of rates, and of initial conditions."""
        return len(self.names)

    def candidates(self, step: float) -> Array:
        """Return rows of rates among which to look for a start, given the sampling step."""
        return np.empty((1, 0))

    def upper_bounds(self, step: float) -> Array:
        """Return the rates beyond which samples this far apart can tell nothing."""
        return np.empty(0)

    def derived(self) -> dict[str, tuple[float, Array]]:
        """Return readable quantities ``factor * prod(rates ** powers)`` as (factor, powers)."""
        return {}

    def anchor_points(self, points: int) -> int:
        """Return how many first responses of a trial give its initial state."""
        return self.order

    def system(self, rates: Array) -> Array:
        """Return the matrix A of the equation in first-order form."""
        matrix = np.eye(self.order, k=1)
        matrix[-1:] = -rates[::-1]
        return matrix

    def operator(self, rates: Array, time: Array) -> Operator:
        """Return the map from forcing to response on the given nodes."""
        return Integrator.exact(self.system(rates), time)

    def transitions(self, rates: Array, elapsed: Array) -> Array:
        """Return the matrices that carry an unforced state over the elapsed times."""
        return exponentials(self.system(rates), elapsed)

    def attenuation(self, rates: Array) -> float:
        """Return about how many times smaller the response is than a typical forcing."""
        terms = [_TYPICAL_FREQUENCY**self.order]
        terms += [rate * _TYPICAL_FREQUENCY**power for power, rate in enumerate(rates[::-1])]
        return math.hypot(*terms)
