"""What a user of statsmodels expects. The data are simulated."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import flodestat as fs
from support import assert_close, quietly, small


def test_the_model_is_described_before_and_after_saving(res, tmp_path):
    res.save(tmp_path / "fit")
    for model in (res.model, fs.load(tmp_path / "fit").model):
        assert (model.formula, model.endog_names, model.exog_names) == (
            "y ~ x",
            "y",
            ["Intercept", "x"],
        )


def test_df_resid_and_f_test_agree_with_the_t_tests(res):
    assert res.df_resid == res.ntrials - 1
    assert_allclose(res.pvalues, 2 * stats.t.sf(res.tvalues.abs(), res.df_resid), atol=1e-12)
    assert_allclose(res.f_test("alpha = 4").pvalue, res.t_test("alpha = 4").pvalue)


def test_a_fixed_parameter_keeps_its_row(res, frame):
    fixed = fs.flode("y ~ const(x)", frame).fit(fixed_alpha=4)
    assert np.isnan(fixed.pvalues["alpha"]) and fixed.tvalues.index.equals(fixed.params.index)
    assert "const(x)" in fixed.params[fixed.pvalues < 0.05]
    table = summary_col([res, fixed], stars=True).tables[0]
    assert table.loc["alpha"].tolist() == [f"{res.alpha:.4f}***", "4.0000"]


def test_eval_env_says_where_names_are_found(frame):
    def build(eval_env):
        gain = 2  # noqa: F841
        return fs.fconc("y ~ const(I(gain * x))", frame, eval_env=eval_env).fit().params.iloc[-1]

    gain = 4
    ways = 1, {"gain": gain}, patsy.EvalEnvironment.capture()
    assert_allclose(list(map(build, ways)), build(0) / 2, 1e-6)
    with pytest.raises(ValueError, match="'gain' is not a column"):
        build(-1)


def test_a_list_of_groups_is_told_what_to_write(frame):
    with pytest.raises(TypeError, match=r"groups='mouse', or add \(1 \| mouse/session\)"):
        fs.flode(
            "y ~ x", frame.assign(mouse=frame.trial % 4, session=1), groups=["mouse", "session"]
        )


def test_one_long_recording_is_cut_as_the_refusal_says_and_predicted_whole():
    time = np.arange(0, 200.01, 0.25)
    x = np.sin(time) + np.cos(0.37 * time)
    exact = sum(
        (2 * phase * np.exp(1j * speed * time) / (0.8 + 1j * speed)).real
        for phase, speed in ((-1j, 1.0), (1.0, 0.37))
    )
    noise = np.random.default_rng(0).normal(0, 0.02, len(time))
    frame = pd.DataFrame({"trial": 1, "time": time, "x": x, "y": 5 + exact + noise})
    formula = "y ~ const(1) + const(x)"
    with pytest.raises(ValueError, match=r"from_recording\(frame, events=np.arange.*align_start"):
        fs.flode(formula, frame)
    cut = fs.FunctionalDataFrame.from_recording(frame.drop(columns="trial"), np.arange(0, 201, 10))
    res = quietly(fs.flode(formula, cut.align_start()).fit)
    assert_close(res.predict(frame), 5 + exact, 0.01)
    table = quietly(res.get_prediction, frame.assign(time=time + 1000)).summary_frame()
    assert_close(table["mean"], 5 + exact, 0.01)
    assert frame.y.between(table.obs_ci_lower, table.obs_ci_upper).mean() > 0.85
    with pytest.raises(ValueError, match="fitted range"):
        quietly(fs.flode("y ~ const(x)", small()).fit).predict(frame)
