from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import oracle
from flodestat.numerics.ode import Integrator, exponentials

RATES = {
    "alpha zero": (0.0,),
    "alpha tiny": (1e-9,),
    "alpha 4": (4.0,),
    "stiff": (400.0,),
    "underdamped": (5.0, 120.0),
    "critical": (20.0, 100.0),
    "overdamped": (50.0, 100.0),
    "free mass": (0.0, 0.0),
}


@pytest.mark.parametrize("rates", RATES.values(), ids=RATES)
def test_steps_match_an_ode_solver_on_uneven_times(rates):
    rng = np.random.default_rng(0)
    time, forcing = np.sort(np.r_[0, rng.random(10), 1]), rng.normal(size=12)
    system = oracle.system(rates)

    def slope(t, state):
        return system @ state + np.eye(len(rates))[-1] * np.interp(t, time, forcing)

    expected = [np.zeros(len(rates))]
    for span in pairwise(time):
        expected.append(solve_ivp(slope, span, expected[-1], rtol=1e-11, atol=1e-13).y[:, -1])
    integrator = Integrator.exact(system, time[None])
    assert_allclose(integrator.states(forcing[None])[0], expected, atol=1e-9)
    assert_allclose(integrator(forcing[None])[0], np.array(expected)[:, 0], atol=1e-9)


@pytest.mark.parametrize("rates", [(4.0,), (5.0, 120.0)])
@pytest.mark.parametrize("points", [161, 193, 400])
def test_long_grids_in_blocks_match_the_dense_operator(rates, points):
    rng = np.random.default_rng(1)
    time, forcing = np.sort(rng.random(points)), rng.normal(size=(2, 3, points))
    expected = forcing @ oracle.integration_matrix(rates, time).T
    assert_allclose(Integrator.exact(oracle.system(rates), time[None])(forcing), expected, 0, 1e-12)


def test_trials_on_their_own_times_do_not_leak_into_each_other():
    rng = np.random.default_rng(2)
    time, forcing = np.sort(rng.random((3, 9))), rng.normal(size=(2, 3, 9))
    time[1, 6:] = time[1, 5]  # padding
    found = Integrator.exact(oracle.system((5.0, 120.0)), time)(forcing)
    for trial in range(3):
        expected = forcing[:, trial] @ oracle.integration_matrix((5.0, 120.0), time[trial]).T
        assert_allclose(found[:, trial], expected, atol=1e-9)


def test_exponentials_match_scipy():
    matrix, lengths = oracle.system((3.0, 9000.0)), np.array([0.0, -0.1, 1e-8, 0.3, 1.0])
    assert_allclose(exponentials(matrix, lengths), [expm(matrix * h) for h in lengths], 1e-8, 1e-9)
