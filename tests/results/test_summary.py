import csv
import html
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary import Summary

import flodestat as fs
from oracle import splines
from support import assert_close


def row(res, name):
    return next(line for line in str(res.summary()).splitlines() if line.startswith(name)).split()


def test_the_summary_holds_the_results_figures(res):
    assert isinstance(res.summary(), Summary)
    expected = [res.alpha, res.bse["alpha"], *res.conf_int().loc["alpha"]]
    assert_allclose(np.array(row(res, "alpha")[1:], float), expected, rtol=1e-3)
    half_life = np.array(row(res, "half-life")[1:], float)[[0, 3, 2]]
    assert_allclose(half_life, np.log(2) / np.array(expected)[[0, 2, 3]], rtol=1e-3)
    average = res.coef(np.linspace(0, 1, 5001))["x"].mean()
    assert_allclose(np.array(row(res, "x ")[1:3], float), [res.edf["x"], average], rtol=0.01)
    assert "x[0]" not in str(res.summary())


@pytest.mark.parametrize("name", ["<b>x</b>", "a_b & 50%", "$x", "=1+1", "alpha", "筋電"])
def test_text_stays_text(frame, name):
    frame = frame.rename(columns={"x": name})
    summary = fs.flode(f"y ~ Q({name!r})", frame).fit().summary()
    assert f"\n{name} " in summary.as_text()
    assert f"<th>{html.escape(name)}</th>" in summary.as_html()
    assert "<b>" not in summary.as_html() + summary.tables[2].as_html()
    latex = {
        "<b>x</b>": r"\textless{}b\textgreater{}x\textless{}/b\textgreater{}",
        "a_b & 50%": r"a\_b \& 50\%",
        "$x": r"\$x",
    }
    assert f"\n{latex.get(name, name)} & " in summary.as_latex()
    cells = [cell for line in csv.reader(io.StringIO(summary.as_csv())) for cell in line]
    assert ("'=1+1" if name == "=1+1" else name) in cells
    assert not any(cell.startswith("=") for cell in cells)


def test_bands_follow_from_params_and_their_covariance(res):
    time = np.array([0.0, 0.123, 1.0])
    basis, part = splines(15)(time), slice(16, 31)
    band = res.conf_band("x", alpha=0.1, time=time)
    assert list(band.columns) == ["term", "time", "estimate", "se", "lower", "upper"]
    assert_allclose(band.estimate, basis @ res.params[part])
    assert_allclose(
        band.se**2, np.diag(basis @ res.cov_params().iloc[part, part].to_numpy() @ basis.T)
    )
    assert_allclose(band.upper - band.estimate, stats.t.ppf(0.95, 39) * band.se)


def test_significant_intervals_are_where_the_band_excludes_zero():
    truth = fs.simulation.simulate_fconc(rng=0)
    res = fs.fconc("y ~ x", truth.data).fit()
    found, band = res.significant_intervals("x", simultaneous=True), res.conf_band("x", 0.05, True)
    assert list(found.sign) == [1, -1]
    assert list(found.iloc[0, 1:3]) == list(band.time[band.lower > 0].iloc[[0, -1]])
    assert_allclose(found[["start", "end"]], [[0, 0.5], [0.5, 1]], atol=0.08)


def test_the_surface_and_its_errors(res):
    time, surface = np.linspace(0, 1, 30), res.surface("x")
    lag = time[:, None] - time
    decay = np.exp(-res.alpha * lag) * (lag >= 0)
    assert_close(surface, decay * res.coef()["x"].to_numpy())
    gradient = np.r_[
        -lag[20, 5] * surface.iloc[20, 5], [0] * 15, decay[20, 5] * splines(15)(time[5])
    ]
    assert_allclose(res.surface_se("x").iloc[20, 5] ** 2, gradient @ res.cov_params() @ gradient)


def test_mistaken_arguments_are_explained(res, frame):
    with pytest.raises(ValueError, match=r"significance level.*fixed_alpha"):
        res.conf_band(alpha=3.2)
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        res.conf_band("intercept")
    with pytest.raises(ValueError, match="range"):
        res.coef([1.5])
    with pytest.raises(ValueError, match="no surface"):
        fs.fconc("y ~ x", frame).fit().surface("x")


def test_results_share_nothing_with_the_user_or_with_later_fits(frame):
    before = frame.copy()
    model = fs.flode("y ~ x", frame)
    res = model.fit()
    assert frame.equals(before)
    text, predicted = str(res.summary()), res.predict()
    frame.loc[:, ["y", "x"]] = 0.0
    for table in (res.params, res.vcomp, res.edf, res.fit_history, res.cov_params(), res.coef()):
        table.iloc[:] = 0.0
    model.fit(fixed_alpha=1.0)
    assert str(res.summary()) == text
    assert res.predict().equals(predicted)
