"""Alpha on simulated data that break the likelihood's assumptions, and the choices of a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import flodestat as fs
from support import gappy, jittered, quietly, recorded, small

CONDITIONS = {
    "levels": {"level_sd": 3},
    "running": {"level_sd": 3, "input_level_sd": 0.7},
    "rough forcing": {"trial_sd": 0, "force_noise_sd": 2.5},
    "noisy input": {"input_noise_sd": 0.3},
}


def ratios(res, truth):
    return [(res.params[name] - value) / res.bse[name] for name, value in truth.items()]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_alpha_is_right_however_trials_differ(condition):
    data = (recorded(rng=seed, **CONDITIONS[condition]).data for seed in range(12))
    fits = [quietly(fs.flode("y ~ x", one).fit) for one in data]
    assert {res.alpha_from for res in fits} == {"inputs"}
    assert np.sqrt(np.mean([(res.alpha - 4) ** 2 for res in fits])) < 0.4
    assert np.mean(np.square([ratios(res, {"alpha": 4}) for res in fits])) < 3


@pytest.mark.parametrize("weighting", ["auto", "model", "equal"])
@pytest.mark.parametrize("seed", range(3))
def test_a_random_constant_in_each_trial_hardly_moves_alpha(weighting, seed):
    frame = recorded(100, rng=seed).data.to_frame()
    shifted = frame.assign(y=frame.y + np.random.default_rng(seed).normal(0, 10, 100)[frame.trial])
    plain, moved = (
        quietly(fs.flode("y ~ x", f).fit, weighting=weighting) for f in (frame, shifted)
    )
    assert abs(moved.alpha - plain.alpha) < 2 * plain.bse["alpha"] < 0.5
    assert_allclose(np.sqrt(moved.vcomp["var_level"]) / moved.alpha, 10, rtol=0.3)


def test_levels_that_follow_the_inputs_do_not_bias_alpha():
    frame = recorded(600, level_sd=3, input_level_sd=0.7).data.to_frame()
    frame["y"] += 3 * frame.groupby("trial").x.transform("mean")
    assert abs(quietly(fs.flode("y ~ x", frame).fit).alpha - 4) < 0.25


@pytest.mark.parametrize(
    ("made", "built", "shape", "truth"),
    [
        ({}, {}, gappy, {"alpha": 4}),
        ({}, {}, jittered, {"alpha": 4}),
        (
            {"n_groups": 12, "group_level_sd": 3, "group_sd": {"Intercept": 7, "x": 0}},
            {"groups": "subject"},
            None,
            {"alpha": 4},
        ),
        ({"alpha": {"a": 2, "b": 6}}, {"alpha_by": "load"}, None, {"alpha[a]": 2, "alpha[b]": 6}),
        (
            {"order": 2, "coef": None, "noise_sd": 0.05},
            {"order": 2},
            None,
            {"damping": 5, "stiffness": 120},
        ),
    ],
    ids=["gaps", "own times", "groups", "alpha_by", "order 2"],
)
def test_every_variant_and_its_bootstrap_withstand_levels(made, built, shape, truth):
    frame = recorded(72, level_sd=3, **made).data.to_frame()
    res = quietly(fs.flode("y ~ x", shape(frame) if shape else frame, **built).fit)
    assert res.alpha_from == "inputs"
    assert np.abs(ratios(res, truth)).max() < 4
    assert (res.bse[list(truth)] < 0.12 * np.array(list(truth.values()))).all()
    draws = res.bootstrap(25, rng=0).draws[list(truth)]
    assert ((draws.mean() - res.params[list(truth)]).abs() < res.bse[list(truth)]).all()
    assert (draws.std() / res.bse[list(truth)]).between(0.5, 1.6).all()


def test_the_likelihood_is_used_only_if_the_inputs_say_little_and_the_starts_can_be_trusted():
    def sources(**options):
        data = (small(100, 50, seed, **options) for seed in range(6))
        return [quietly(fs.flode("y ~ x", one).fit, weighting="model").alpha_from for one in data]

    assert sources(alpha=12.0).count("likelihood") >= 5
    assert sources(alpha=4.0).count("inputs") >= 5
    assert sources(alpha=12.0, level_sd=3, lead_in=1, initial_sd=0).count("inputs") >= 5


def test_the_likelihood_and_its_history_do_not_depend_on_what_is_chosen():
    model = fs.flode("y ~ x", recorded(level_sd=3).data)
    maximum = model.fit(weighting="model", alpha_from="likelihood")
    assert (np.diff(maximum.fit_history.llf) > 0).all()
    assert maximum.alpha == pytest.approx(maximum.fit_history.alpha.iloc[-1])
    for weighting in ("auto", "model", "equal"):
        for source in ("inputs", "likelihood"):
            res = quietly(model.fit, weighting=weighting, alpha_from=source)
            assert (res.llf, res.aic, res.bic) == (maximum.llf, maximum.aic, maximum.bic)
            assert res.fit_history.equals(maximum.fit_history)
            assert res.alpha_from == source
            assert (res.alpha == maximum.alpha) == (source == "likelihood")
    assert model.fit(fixed_alpha=4).alpha_from == "fixed"


@pytest.mark.parametrize("cov_type", ["cluster", "model"])
def test_equal_weighting_keeps_the_error_of_an_alpha_from_the_likelihood(frame, cov_type):
    model, options = fs.flode("y ~ x", frame), {"alpha_from": "likelihood", "cov_type": cov_type}
    one, other = (model.fit(weighting=name, **options) for name in ("model", "equal"))
    assert_allclose(other.bse["alpha"], one.bse["alpha"], rtol=0.03)
    assert 0.6 < other.bootstrap(40, rng=0).draws["alpha"].std() / one.bse["alpha"] < 1.5


def test_a_noise_covariate_costs_about_two_in_aic():
    changes = []
    for seed in range(8):
        frame = recorded(rng=seed, level_sd=3).data.to_frame()
        frame["z"] = np.random.default_rng(seed).normal(size=60)[frame.trial]
        one, other = (quietly(fs.fconc(f, frame, n_basis=12).fit) for f in ("y ~ x", "y ~ x + z"))
        changes.append(other.aic - one.aic)
    assert 0 < np.median(changes) < 2.01
    assert min(changes) > -10


def test_tempered_weights_are_chosen_for_a_noisy_input_and_not_for_a_true_model():
    def chosen(**options):
        data = (recorded(100, rng=seed, **options).data for seed in range(6))
        return [quietly(fs.flode("y ~ x", one).fit).weighting for one in data]

    assert chosen(input_noise_sd=0.4).count("equal") >= 5
    assert chosen(lead_in=0, initial_sd=2).count("model") >= 5


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (fs.flode, "y ~ x", {"alpha_from": "input"}, "Did you mean 'inputs'"),
        (fs.flode, "y ~ 1", {"alpha_from": "inputs"}, "needs an input that varies within trials"),
        (fs.fconc, "y ~ x", {"alpha_from": "inputs"}, "FConc has no alpha"),
        (fs.flode, "y ~ x", {"alpha_from": "inputs", "method": "published"}, "alpha_from='inputs'"),
    ],
)
def test_alpha_from_is_refused_where_it_cannot_be_done(frame, model, formula, options, message):
    with pytest.raises(ValueError, match=message):
        model(formula, frame).fit(**options)
