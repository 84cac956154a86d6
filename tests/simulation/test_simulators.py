import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import make_lsq_spline
from scipy.stats import ks_2samp, multivariate_normal

from flodestat.simulation import simulate_fconc, simulate_fhist, simulate_flode

REFERENCE = Path(__file__).parents[1] / "reference"
SIMULATORS = {"flode": simulate_flode, "fhist": simulate_fhist, "fconc": simulate_fconc}
every_simulator = pytest.mark.parametrize("simulate", SIMULATORS.values())


def spline(samples, size=10):
    """Recover a function on `size` B-splines from its samples, exactly."""
    knots = np.pad(np.linspace(0, 1, size - 2), 3, mode="edge")
    return make_lsq_spline(samples.index.to_numpy(), samples.to_numpy(), knots)


def sinusoid(samples):
    """Recover a sinusoid of period 2 from its samples, exactly."""
    angle = np.pi * samples.index.to_numpy()
    a, b = np.linalg.lstsq(np.c_[np.sin(angle), np.cos(angle)], samples, rcond=None)[0]
    return lambda t: a * np.sin(np.pi * t) + b * np.cos(np.pi * t)


def own_coef(sim, trial):
    if sim.group_effects is None:
        return sim.coef
    return sim.coef + sim.group_effects[sim.data["subject"][trial]]


def integrate(derivative, start, sim):
    time = sim.coef.index.to_numpy()
    return solve_ivp(derivative, (0, 1), start, t_eval=time, rtol=1e-9, atol=1e-9).y[0]


@pytest.mark.parametrize(
    "options",
    [{"alpha": 0}, {"alpha": 4}, {"alpha": 60}, {"alpha": {"a": 2, "b": 6}, "n_groups": 2}],
)
def test_first_order_trials_solve_their_equation(options):
    sim = simulate_flode(6, 20, rng=0, noise_sd=0, **options)
    trial = sim.data.trials[-1]
    alpha = sim.alpha if np.isscalar(sim.alpha) else sim.alpha[sim.data["load"][trial]]
    coef, x = spline(own_coef(sim, trial)), sinusoid(sim.data["x"].loc[trial])
    delta, start = spline(sim.random_effects.loc[trial]), [sim.initial_values[trial]]

    def slope(t, y):
        return -alpha * y + coef(t) @ [1, x(t)]

    assert_allclose(sim.mean.loc[trial], integrate(slope, start, sim), atol=1e-5)
    solution = integrate(lambda t, y: slope(t, y) + delta(t), start, sim)
    assert_allclose(sim.data["y"].loc[trial], solution, atol=1e-5)


@pytest.mark.parametrize(("damping", "stiffness"), [(5, 120), (20, 100), (30, 50), (0, 0)])
def test_second_order_trials_solve_their_equation(damping, stiffness):
    sim = simulate_flode(2, 20, rng=1, noise_sd=0, order=2, damping=damping, stiffness=stiffness)
    x, delta = spline(sim.data["x"].iloc[0], 7), spline(sim.random_effects.iloc[0])

    def slope(t, z):
        return [z[1], -damping * z[1] - stiffness * z[0] + 150 * (1 + t) * x(t) + delta(t)]

    solution = integrate(slope, sim.initial_values[["position", "velocity"]].iloc[0], sim)
    assert_allclose(sim.data["y"].iloc[0], solution, atol=1e-5)
    assert (sim.alpha, sim.damping, sim.stiffness) == (None, damping, stiffness)


def test_constant_coefficients_give_the_classical_solution():
    sim = simulate_flode(3, 2, 2.0, rng=0, coef={"Intercept": 6, "x": 0})
    decay = np.exp([0, -2])
    assert_allclose(sim.mean, 3 + np.outer(sim.initial_values - 3, decay))
    assert_array_equal(sim.coef, [[6, 0], [6, 0]])


def test_flode_surfaces_are_the_impulse_response_times_the_coefficient():
    s = np.linspace(0, 1, 9)
    lag = s[:, None] - s
    first = simulate_flode(2, 9, {"light": 1, "heavy": 3}, coef={"x": np.cos})
    assert_allclose(first.surface.loc["heavy"], np.tril(np.exp(-3 * lag) * np.cos(s)))
    second = simulate_flode(2, 9, order=2, damping=2, stiffness=26, coef={"x": np.cos})
    swing = np.exp(-lag) * np.sin(5 * lag) / 5
    assert_allclose(second.surface, np.tril(swing * np.cos(s)), atol=1e-12)


def test_historical_trials_match_adaptive_quadrature():
    sim = simulate_fhist(4, 13, rng=2, noise_sd=0, n_groups=2)
    x, own = spline(sim.data["x"].iloc[-1], 7), sim.group_effects[1]
    departure, density = spline(own["x"]), multivariate_normal([0.75, 0.25], 0.0075).pdf
    for t in sim.coef.index[::3]:
        history = quad(lambda s, t=t: (density([t, s]) + departure(s)) * x(s), 0, t)[0]
        expected = 1 + 56 * t * (1 - t) ** 6 + own["Intercept"][t] + history
        assert sim.mean[t].iloc[-1] == pytest.approx(expected, abs=1e-6)
    assert_allclose(sim.data["y"], sim.mean + sim.random_effects, atol=1e-12)
    grid = np.stack(np.meshgrid(sim.coef.index, sim.coef.index, indexing="ij"), axis=-1)
    assert_allclose(sim.surface, np.tril(density(grid)))


def test_a_custom_surface_is_used_only_on_the_past():
    sim = simulate_fhist(1, 700, rng=0, coef={"Intercept": 0, "x": lambda t, s: (t - s) ** 1.5})
    x = spline(sim.data["x"].iloc[0], 7)
    assert sim.mean.iloc[0, -1] == pytest.approx(quad(lambda s: (1 - s) ** 1.5 * x(s), 0, 1)[0])


def test_concurrent_trials_are_the_pointwise_sum():
    sim = simulate_fconc(9, 15, rng=3, noise_sd=0, n_groups=3)
    assert_allclose(sim.coef["x"], 2 * np.sin(2 * np.pi * sim.coef.index))
    for trial in sim.data.trials:
        coef = own_coef(sim, trial)
        mean = coef["Intercept"] + coef["x"] * sim.data["x"].loc[trial]
        assert_allclose(sim.data["y"].loc[trial], mean + sim.random_effects.loc[trial])
    assert sim.surface is None
    assert sim.initial_values is None


@pytest.mark.parametrize("name", SIMULATORS)
def test_trials_are_distributed_like_the_reference_files(name):
    files = [pd.read_csv(REFERENCE / f"{name}_{part}.csv.gz") for part in ("train", "test")]
    data = SIMULATORS[name](3000, rng=4).data

    def features(y, x):
        roughness = np.diff(y, 3).std(axis=1)
        return [*y[:, ::7].T, *x[:, ::7].T, y[:, 37] * x[:, 12], y[:, 12] * x[:, 12], roughness]

    theirs = features(*(pd.concat(files)[column].to_numpy().reshape(-1, 50) for column in "yx"))
    ours = features(data["y"].to_numpy(), data["x"].to_numpy())
    # Nineteen tests at this level reject a correct design about once in a hundred seeds.
    assert min(ks_2samp(a, b).pvalue for a, b in zip(ours, theirs, strict=True)) > 5e-4


@every_simulator
def test_noise_is_stationary_with_the_given_correlation(simulate):
    sim = simulate(20_000, 6, rng=5, trial_sd=0, noise_sd=2, noise_ar=0.5)
    lags = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    # Each covariance has a standard error of at most 0.04.
    assert_allclose((sim.data["y"] - sim.mean).cov(), 4 * 0.5**lags, atol=0.15)


def test_spreads_are_standard_deviations():
    sim = simulate_flode(4000, 5, rng=6, trial_sd=3, initial_sd=7, n_groups=2000, group_sd=2)
    # At time 0 one B-spline is 1 and the rest are 0.
    spreads = [
        sim.random_effects[0].std(),
        sim.initial_values.std(),
        sim.group_effects.loc[0].std(),
    ]
    assert_allclose(spreads, [3, 7, 2], rtol=0.05)


def test_subjects_are_unbalanced_and_see_every_load():
    sim = simulate_flode(120, 5, {"light": 2, "heavy": 6}, rng=0, n_groups=12)
    counts = pd.crosstab(sim.data["subject"], sim.data["load"])
    assert counts.shape == (12, 2)
    assert counts.sum().tolist() == [60, 60]
    assert counts.min(axis=None) > 0
    assert counts.sum(axis=1).max() >= 2 * counts.sum(axis=1).min()


@every_simulator
def test_a_seed_fixes_the_data_and_pickling_keeps_the_truth(simulate):
    sim = simulate(5, 8, rng=7)
    copy = pickle.loads(pickle.dumps(simulate(5, 8, rng=np.random.default_rng(7))))
    assert_array_equal(sim.data["y"], copy.data["y"])
    assert_array_equal(sim.surface, copy.surface)
    assert not np.allclose(sim.data["y"], simulate(5, 8, rng=8).data["y"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_trials": 0}, ValueError, "n_trials"),
        ({"n_points": 2.5}, TypeError, "n_points"),
        ({"alpha": -1}, ValueError, "alpha"),
        ({"alpha": [1, 2]}, TypeError, "alpha"),
        ({"alpha": {}}, ValueError, "alpha is empty"),
        ({"alpha": {"a": np.nan}}, ValueError, r"alpha\['a'\]"),
        ({"alpha": {"a": 1, "b": 2}, "n_trials": 1}, ValueError, "2 levels"),
        ({"alpha": 2, "order": 2}, ValueError, "set damping"),
        ({"damping": 1}, ValueError, "need order=2"),
        ({"order": 3}, ValueError, "1 or 2"),
        ({"noise_ar": 1.5}, ValueError, "noise_ar"),
        ({"initial_sd": -1}, ValueError, "initial_sd"),
        ({"n_groups": 101}, ValueError, "needs a trial"),
        ({"coef": 2}, TypeError, "mapping"),
        ({"coef": {"z": 1}}, ValueError, "'z'"),
        ({"coef": {"x": "big"}}, TypeError, "number or a function"),
        ({"coef": {"x": lambda t: 1 if t < 0.5 else 0}}, ValueError, "vectorize"),
        ({"coef": {"x": lambda t: t + np.inf}}, ValueError, "finite"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        simulate_flode(**options)
