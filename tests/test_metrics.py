import numpy as np
import pandas as pd
import pytest

from flodestat import metrics

TIME = np.linspace(0, 1, 401)
# The trapezoidal rule's error on TIME is of the order of its step squared.
RULE = 1e-4


def test_mape_weights_trials_equally_and_skips_unobserved_points():
    observed = [[1, 2, 3, 4], [0, np.nan, np.nan, np.nan], [np.nan] * 4]
    predicted = [[2, 1, 4, 3], [5, np.nan, 9, 9], [0] * 4]
    assert metrics.mape(observed, predicted) == 3.0
    assert metrics.mape(pd.DataFrame(observed).astype("Float64"), pd.DataFrame(predicted)) == 3.0
    assert metrics.mape(np.ravel(observed), np.ravel(predicted)) == 9 / 5


def test_mape_of_a_long_table_equals_a_groupby():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(50, 2)), columns=["y", "fit"])
    table["trial"] = rng.choice(list("abcd"), 50)
    expected = (table["y"] - table["fit"]).abs().groupby(table["trial"]).mean().mean()
    assert metrics.mape(table["y"], table["fit"], trial=table["trial"]) == pytest.approx(expected)


def test_curve_errors_equal_their_integrals():
    assert metrics.ie(TIME, TIME**2) == pytest.approx(1 / 6, abs=RULE)
    assert metrics.ie(TIME**2, TIME) == pytest.approx(-1 / 6, abs=RULE)
    assert metrics.ise(TIME, TIME**2) == pytest.approx(1 / 30, abs=RULE)


def test_surface_errors_equal_their_double_integrals():
    surface = pd.DataFrame(np.outer(TIME, TIME**2), index=2 * TIME, columns=2 * TIME)
    assert metrics.integrated_error(surface, 0 * surface) == pytest.approx(4 / 6, abs=RULE)
    assert metrics.integrated_squared_error(surface, 0 * surface) == pytest.approx(4 / 15, abs=RULE)


def test_times_come_from_the_argument_then_the_labels_then_the_unit_interval():
    labelled = pd.Series(1.0, index=[0, 1, 5])
    assert metrics.ie(labelled, np.zeros(3), time=[0, 3, 7]) == 7
    assert metrics.ie(np.full(3, 2), labelled) == 5
    assert metrics.ie(pd.Series([1, 1, 1]), np.zeros(3)) == 1
    assert metrics.ie(pd.Series([1, 1, 1]).rename_axis("time"), np.zeros(3)) == 2


def test_labels_may_differ_by_rounding_only():
    curve = pd.Series(1.0, index=TIME)
    assert metrics.ise(curve, curve.set_axis(TIME.round(12) + 1e-13)) == 0
    with pytest.raises(ValueError, match="different labels"):
        metrics.ise(curve, curve.set_axis(TIME + 1e-3))


def test_coverage_is_a_share_of_time():
    assert metrics.coverage([0, 0, 9], [0, -1, -1], [1, 0, 1], time=[10, 11, 20]) == 0.55
    assert metrics.coverage(TIME, np.full(401, -np.inf), np.full(401, np.inf)) == 1


SERIES = pd.Series([1.0, 2.0], index=["a", "b"])
TABLE = pd.DataFrame(np.eye(2), index=[0.0, 1.0], columns=["Intercept", "x"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.mape(np.ones((2, 3)), np.ones(3)), "shapes must be equal"),
        (lambda: metrics.mape(SERIES, SERIES[::-1]), "different labels"),
        (lambda: metrics.mape([1, 2], [1, np.nan]), "predicted is NaN"),
        (lambda: metrics.mape([1, np.inf], [1, 2]), "observed is NaN or infinite"),
        (lambda: metrics.mape([np.nan], [1]), "nothing to score"),
        (lambda: metrics.mape([], []), "one or two dimensions"),
        (lambda: metrics.mape([1, 2], [1, 2], trial=[1]), "a label for each"),
        (lambda: metrics.mape([1, 2], [1, 2], trial=[1, None]), "missing labels"),
        (lambda: metrics.ie([1, np.nan], [1, 2]), "truth is NaN"),
        (lambda: metrics.ie([1, 2], [1, 2], time=[1, 0]), "increasing"),
        (lambda: metrics.ie([1, 2], [1, 2], time=[0, 1, 2]), "2 entries"),
        (lambda: metrics.ie(SERIES, SERIES), "pass time="),
        (lambda: metrics.ise(np.ones((5, 2)), np.ones((5, 2))), "one column at a time"),
        (lambda: metrics.ise(TABLE, TABLE), "one column at a time"),
        (lambda: metrics.coverage([0, 0], [1, 1], [-1, -1]), "at most upper"),
        (lambda: metrics.coverage([0, 0], [np.nan, 0], [1, 1]), "NaN"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_text_is_refused():
    with pytest.raises(TypeError, match="predicted must be"):
        metrics.mape([1], ["a"])
