import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import flodestat as fs
from flodestat.methods.published_algorithm import published_mean, published_penalty, run_published
from flodestat.numerics.splines import basis

REFERENCE = Path(__file__).parents[1] / "reference"
EXPECTED = json.loads((REFERENCE / "published.json").read_text())


def read(name):
    table = pd.read_csv(REFERENCE / f"{name}.csv.gz").set_index(["trial", "time"])
    response, *inputs = (table[column].unstack().to_numpy() for column in table)
    return response, np.stack([np.ones_like(response), *inputs], axis=-1)


def last(fit, name):
    return fit.history[name][-1]


def curves(fit, n_points):
    return basis(np.linspace(0, 1, n_points), fit.coefficients.shape[1]) @ fit.coefficients.T


def dense_quadrature(alpha, n_points):
    time = np.linspace(0, 1, n_points)
    matrix = np.tril(np.exp(-alpha * (time[:, None] - time)), -1) * time[1]
    matrix[:, 0] /= 2
    return matrix


@pytest.fixture(scope="module")
def small():
    return read("two_inputs")


@pytest.mark.parametrize("name", EXPECTED)
def test_matches_the_authors_scripts(name):
    expected = EXPECTED[name]
    response, inputs = read(name)
    fit = run_published(response, inputs, expected["n_basis"])

    assert fit.converged
    assert fit.start_alpha == expected["start_alpha"]
    assert {len(values) for values in fit.history.values()} == {expected["iterations"]}
    # R's and SciPy's searches for alpha end at slightly different points, and the gap carries on.
    assert last(fit, "alpha") == pytest.approx(expected["alpha"], abs=1e-5)
    assert last(fit, "llf") == pytest.approx(expected["llf"], abs=0.01)
    assert_allclose(
        [
            last(fit, "noise_variance"),
            last(fit, "trial_variance"),
            last(fit, "coefficient_variance"),
        ],
        [expected["var_noise"], expected["var_d"], expected["var_b"]],
        rtol=1e-3,
    )
    coef = pd.read_csv(REFERENCE / f"{name}.published_coef.csv", index_col="time")
    assert_allclose(curves(fit, len(coef)), coef, atol=0.01)
    initial = pd.read_csv(REFERENCE / f"{name}.published_initial.csv")
    assert_allclose(fit.initial_values, initial["y0"], atol=1e-3)


def test_predicts_as_the_authors_scripts_do():
    fit = run_published(*read("flode_train"), 20)
    response, inputs = read("flode_test")
    predicted = published_mean(
        last(fit, "alpha"), (inputs * curves(fit, 50)).sum(axis=-1), response[:, 0]
    )
    error = np.abs(response - predicted).mean()
    assert error == pytest.approx(EXPECTED["flode_train"]["mape_on_flode_test"], abs=1e-5)


@pytest.mark.parametrize("random_effects", [True, False])
def test_likelihood_is_a_dense_normal(small, random_effects):
    response, inputs = small
    fit = run_published(*small, 8, random_effects=random_effects, maxiter=6)
    time, quadrature = np.linspace(0, 1, 30), dense_quadrature(last(fit, "alpha"), 30)
    mean = (inputs * curves(fit, 30)).sum(axis=-1) @ quadrature.T
    mean += np.outer(fit.initial_values, np.exp(-last(fit, "alpha") * time))
    design = quadrature @ basis(time, 8)
    effects = design @ np.linalg.solve(published_penalty(30, 8, 0.001), design.T)
    covariance = last(fit, "noise_variance") * np.eye(30) + last(fit, "trial_variance") * effects
    assert last(fit, "llf") == pytest.approx(
        multivariate_normal(cov=covariance).logpdf(response - mean).sum()
    )
    assert fit.trial_coefficients.any() == random_effects
    assert (last(fit, "trial_variance") > 0) == random_effects


def test_alpha_can_be_started_or_held(small):
    held = run_published(*small, 8, fixed_alpha=0.0, maxiter=5)
    assert (held.history["alpha"] == 0).all()
    started = run_published(*small, 8, start_alpha=6.0, maxiter=5)
    assert started.start_alpha == 6.0
    assert last(started, "alpha") < 6.0


def test_running_out_of_iterations_is_not_convergence(small):
    fit = run_published(*small, 8, maxiter=4)
    assert not fit.converged
    assert len(fit.history["llf"]) == 4


def test_an_input_that_is_zero_over_a_window_is_fitted(small):
    response, inputs = small
    window = np.arange(30) < 15
    inputs = np.dstack([inputs, np.where(window, 0, np.random.default_rng(0).random((30, 30)))])
    fit = run_published(response, inputs, 10)
    assert np.isfinite(fit.coefficients).all()
    # The added input is noise, so it should leave alpha near where it was.
    assert last(fit, "alpha") == pytest.approx(EXPECTED["two_inputs"]["alpha"], abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_more_splines_than_times_and_no_noise(seed):
    x = np.random.default_rng(seed).normal(size=(12, 5))
    response = 7 * x @ dense_quadrature(2.0, 5).T
    fit = run_published(response, x[:, :, None], 8)
    assert last(fit, "alpha") == pytest.approx(2.0, abs=1e-5)
    assert np.isfinite(fit.history["llf"]).all()


def test_long_trials_go_one_at_a_time_to_the_same_fit(monkeypatch, frame):
    model = fs.flode("y ~ x", frame)
    short = model.fit("published")
    monkeypatch.setattr("flodestat.methods.published_algorithm.LONG", 0)
    np.testing.assert_allclose(model.fit("published").params, short.params, rtol=1e-4, atol=1e-4)
