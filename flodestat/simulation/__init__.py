"""Simulated trials from each of the three models, together with the truth behind them.

The simulators share no numerical code with the fitter, so an error in one cannot hide an error
in the other.
"""

from flodestat.simulation._dynamic import simulate_flode
from flodestat.simulation._record import Simulation
from flodestat.simulation._regression import simulate_fconc, simulate_fhist

__all__ = ["Simulation", "simulate_fconc", "simulate_fhist", "simulate_flode"]
