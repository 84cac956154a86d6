import io
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import flodestat as fs
from support import assert_close, gappy, jittered, quietly, small

UNITS = {"clock": "s", "paw": "mm", "emg": "mV"}
PANELS = {
    "plot_coef": 2,
    "plot_surface": 1,
    "plot_fit": 6,
    "plot_history": 2,
    "plot_diagnostics": 4,
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def named(**options):
    frame = small(**options).rename(columns={"time": "clock", "y": "paw", "x": "emg"})
    return fs.FunctionalDataFrame(frame, time="clock", units=UNITS)


def words(label):
    return " ".join(label.split())


def line(axis, label):
    (found,) = (one for one in axis.lines if one.get_label() == label)
    return found.get_xydata().T


@pytest.mark.parametrize("simultaneous", [False, True])
def test_draws_the_bands(res, simultaneous):
    figure = res.plot_coef(alpha=0.1, simultaneous=simultaneous)
    assert [axis.get_title() for axis in figure.axes] == ["Intercept", "x"]
    for axis in figure.axes:
        time, estimate = axis.lines[-1].get_xydata().T
        band = res.conf_band(axis.get_title(), 0.1, simultaneous, time)
        outline = pd.DataFrame(axis.collections[0].get_paths()[0].vertices).groupby(0)[1]
        assert_close(estimate, band["estimate"])
        assert_close(outline.agg(["min", "max"]), band[["lower", "upper"]])
    kind = "simultaneous" if simultaneous else "pointwise"
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == f"90% {kind}"


@pytest.mark.parametrize("model", [fs.flode, fs.fhist])
def test_draws_the_surface_with_white_at_zero(model):
    res = quietly(model("y ~ x", small(), n_basis=5).fit)
    (mesh,) = res.plot_surface().axes[0].collections
    values = mesh.get_array()
    assert_close(values.filled(0), res.surface("x", np.linspace(0, 1, len(values))))
    assert_array_equal(values.mask, ~np.tri(len(values), dtype=bool))
    assert mesh.norm(0) == 0.5


def test_a_refused_surface_opens_no_figure():
    with pytest.raises(ValueError, match="no surface"):
        fs.fconc("y ~ x", small()).fit().plot_surface()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("change", [pd.DataFrame.copy, jittered], ids=["grid", "own times"])
def test_leaves_out_the_times_at_which_an_input_is_always_zero(change):
    frame = small(n_points=21)
    frame = change(frame.assign(x=frame.x.where(frame.time > 0.32, 0.0)))
    res = quietly(fs.flode("y ~ x", frame).fit)
    intercept, slope = (axis.lines[-1].get_xydata().T for axis in res.plot_coef().axes)
    assert np.isfinite(intercept).all()
    assert np.isnan(slope[1, slope[0] < 0.28]).all()
    assert np.isfinite(slope[1, slope[0] > 0.32]).all()
    assert res.plot_surface().axes[0].collections[0].get_array().mask[:, :28].all()
    (constant,) = fs.flode("y ~ const(x)", frame).fit().plot_coef("x").axes
    assert np.isfinite(constant.lines[-1].get_ydata()).all()


def test_draws_the_chosen_trials_of_ragged_data():
    frame = jittered(gappy(small()))
    res = quietly(fs.flode("y ~ x", frame).fit)
    expected = {"observed": frame.y, "with trial effect": res.fittedvalues}
    expected["predicted"] = res.predict()
    for trial, axis in zip([7, 2], res.plot_fit([7, 2]).axes, strict=True):
        rows = (frame.trial == trial) & frame.y.notna()
        assert axis.get_title() == f"trial {trial}"
        for label, values in expected.items():
            time, drawn = line(axis, label)
            assert_close(np.interp(frame.time[rows], time, drawn), values[rows])


def test_titles_name_each_part_of_a_trials_id():
    frame = small()
    frame["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(frame.trial // 2, "D")
    frame["run"] = frame.trial % 2
    res = fs.flode("y ~ x", frame, trial=["day", "run"]).fit()
    assert res.plot_fit(1).axes[0].get_title() == "day 2020-03-01, run 0"


def test_draws_the_history_of_each_level():
    res = fs.flode("y ~ x", small(20, alpha={"light": 2, "heavy": 6}), alpha_by="load").fit()
    likelihood, rates = res.plot_history().axes
    assert_allclose(likelihood.lines[0].get_ydata(), res.fit_history["llf"])
    for name in ("alpha[light]", "alpha[heavy]"):
        assert_allclose(line(rates, name)[1], res.fit_history[name])
    assert len({one.get_linestyle() for one in rates.lines}) == 2  # not by colour alone


def test_draws_the_diagnostics(res):
    residuals = res.resid.to_numpy().reshape(res.ntrials, -1)
    over_time, lags, quantiles, effects = res.plot_diagnostics().axes
    assert_close(line(over_time, "mean")[1], residuals.mean(axis=0))
    assert_close(line(effects, "5% and 95%")[1], res.random_effects.quantile(0.05))
    lagged = np.corrcoef(residuals[:, 1:].ravel(), residuals[:, :-1].ravel())[0, 1]
    assert lags.patches[0].get_height() == pytest.approx(lagged, abs=0.01)  # the ends differ
    normal, drawn = quantiles.lines[0].get_xydata().T
    ranks = np.rint(stats.norm.cdf(normal) * residuals.size - 0.5).astype(int)
    assert_close(drawn, np.sort(residuals, axis=None)[ranks])
    assert (ranks[0], ranks[-1]) == (0, residuals.size - 1)


def test_shows_no_trial_effects_where_there_are_none():
    res = fs.flode("y ~ x", small(), random_effects=False).fit()
    assert not res.plot_diagnostics().axes[3].lines
    assert line(res.plot_fit(1).axes[0], "fitted").size


def test_draws_the_comparison():
    found = fs.compare("paw ~ emg", named(), folds=2, rng=0, models=["flode", "fconc"])
    (axis,) = found.plot().axes
    order = [label.get_text() for label in axis.get_yticklabels()]
    assert_allclose(axis.containers[0].lines[0].get_xdata().astype(float), found.table.mape[order])
    assert axis.get_xlabel().endswith("paw (mm)")


@pytest.mark.parametrize(
    ("model", "options", "term", "expected"),
    [
        (fs.flode, {}, "Intercept", "d paw / d clock (mm per s)"),
        (fs.flode, {}, "emg", "d paw / d clock (mm per s per mV)"),
        (fs.flode, {}, "const(emg)", "d paw / d clock (mm per s per mV)"),
        (fs.flode, {}, "I(emg ** 2)", "d paw / d clock (mm per s per unit)"),
        (fs.flode, {"order": 2}, "emg", "d² paw / d clock² (mm per s² per mV)"),
        (fs.fconc, {}, "emg", "paw (mm per mV)"),
        (fs.fconc, {"initial": True}, "initial", "paw (mm per mm)"),
    ],
)
def test_coefficients_carry_their_units(model, options, term, expected):
    formula = f"paw ~ {term if 'emg' in term else 'emg'}"
    data = named(order=options.get("order", 1))
    (axis,) = quietly(model(formula, data, **options).fit).plot_coef(term).axes
    assert (axis.get_xlabel(), words(axis.get_ylabel())) == ("clock (s)", f"effect on {expected}")


def test_every_panel_is_labelled(model_class):
    res = quietly(model_class.from_formula("paw ~ emg", named(), n_basis=5).fit)
    for figure in (res.plot_coef(), res.plot_fit(1), res.plot_history(), res.plot_diagnostics()):
        for axis in figure.axes:
            assert axis.get_ylabel()
            assert axis.get_xlabel() or axis.get_label() == "<colorbar>"
    assert res.plot_fit(1).axes[0].get_ylabel() == "paw (mm)"
    if model_class is not fs.FConc:
        axis, bar = res.plot_surface().axes
        assert axis.get_xlabel() == "s, input clock (s)"
        assert axis.get_ylabel() == "t, response clock (s)"
        assert words(bar.get_ylabel()) == "effect on paw (mm per s per mV)"


@pytest.mark.parametrize(("method", "count"), PANELS.items())
def test_draws_on_the_users_axes(res, method, count):
    figure = Figure()
    axes = figure.subfigures(1, 2)[0].subplots(1, count + 1)
    assert getattr(res, method)(ax=axes[:-1]) is figure
    assert [axis.has_data() for axis in axes] == [True] * count + [False]
    assert not pyplot.get_fignums()
    with pytest.raises(ValueError, match=f"Pass {count} axes"):
        getattr(res, method)(ax=axes)


@pytest.mark.parametrize("method", ["plot_fit", "plot_history"])
def test_one_axes_is_enough(res, method):
    axis = Figure().subplots()
    getattr(res, method)(ax=axis)
    assert axis.has_data()


def test_names_are_drawn_literally():
    names = {"y": "$x$", "x": "<b>x</b>", "time": "a_b & 50%", "trial": r"$\oops{$"}
    frame = small().rename(columns=names)
    data = fs.FunctionalDataFrame(frame, names["trial"], names["time"], units={"$x$": "$ or $"})
    res = fs.flode("Q('$x$') ~ Q('<b>x</b>')", data).fit()
    figures = {method: getattr(res, method)() for method in PANELS if method != "plot_fit"}
    figures["plot_fit"] = res.plot_fit(1)
    expected = {
        "plot_coef": ["$x$", "<b>x</b>", "a_b & 50%", "$ or $"],
        "plot_surface": ["$x$", "<b>x</b>", "a_b & 50%", "$ or $"],
        "plot_fit": ["$x$", names["trial"], "a_b & 50%", "$ or $"],
        "plot_history": ["a_b & 50%"],
        "plot_diagnostics": ["$x$", "a_b & 50%", "$ or $"],
    }
    for method, figure in figures.items():
        file = io.StringIO()
        figure.set_layout_engine("none")
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(file, format="svg")
        drawn = words(" ".join(ElementTree.fromstring(file.getvalue()).itertext()))
        assert [name for name in expected[method] if name not in drawn] == [], method


def test_long_labels_stay_inside_the_figure():
    names = {"y": "left_forepaw_height", "x": "biceps_brachii", "time": "time_since_touchdown"}
    units = {names["y"]: "millimetres", names["x"]: "microvolts", names["time"]: "milliseconds"}
    data = fs.FunctionalDataFrame(small().rename(columns=names), time=names["time"], units=units)
    figure = fs.flode("left_forepaw_height ~ biceps_brachii", data).fit().plot_coef()
    figure.draw_without_rendering()
    for axis in figure.axes:
        for text in (axis.title, axis.xaxis.label, axis.yaxis.label):
            assert all(figure.bbox.contains(*at) for at in text.get_window_extent().corners())


def test_says_how_to_get_matplotlib(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        res.plot_coef()
