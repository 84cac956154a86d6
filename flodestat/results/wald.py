"""Hypothesis tests, returned in statsmodels' classes."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flodestat.formula import linear_constraint
from flodestat.inference.hypotheses import f_pvalue, restriction_test
from flodestat.numerics.trials import Array
from flodestat.records.fit import Fit
from flodestat.results.functions import Functions

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


def _classes() -> Any:
    """Import statsmodels' classes when they are needed, since they bring all of scipy.stats."""
    return importlib.import_module("statsmodels.stats.contrast")


def zero_test(fit: Fit, columns: list[int]) -> dict[str, float]:
    """Return the test that these columns' coefficients are zero everywhere."""
    uncertainty = fit.uncertainty
    statistic, df = uncertainty.tests[fit.spec.tested.index(columns)]
    return {
        "statistic": statistic,
        "pvalue": float(f_pvalue(statistic, df, uncertainty.df)),
        "df_constraint": df,
        "df_denom": uncertainty.df,
    }


def term_tests(fit: Fit) -> WaldTestResults:
    """Test each term of the formula."""
    rows = {term: zero_test(fit, columns) for term, columns in fit.spec.terms.items()}
    return _classes().WaldTestResults(
        None, "F", None, table=pd.DataFrame.from_dict(rows, orient="index")
    )


def t_test(fit: Fit, functions: Functions, restrictions: Any) -> ContrastResults:
    """Test each restriction by itself."""
    matrix, values = linear_constraint(fit.spec.parameter_names, restrictions)
    effect, error = matrix @ functions.params, functions.errors.standard_errors(matrix)
    if not error.all():
        raise ValueError(
            "A restriction involves only parameters that were held fixed, or none. "
            "Restrict estimated parameters."
        )
    statistic = (effect - values) / error
    return _classes().ContrastResults(
        effect=effect, t=statistic, sd=error, df_denom=functions.errors.df
    )


def wald_test(fit: Fit, functions: Functions, restrictions: Any) -> ContrastResults:
    """Test the restrictions together."""
    return _joint(functions, *linear_constraint(fit.spec.parameter_names, restrictions))


def equal_rates_test(fit: Fit, functions: Functions) -> ContrastResults:
    """Test that all levels of `alpha_by` have the same dynamics."""
    design = fit.spec.design
    if design.levels < 2 or fit.rates_from == "fixed":
        raise ValueError(
            "There are no estimated alphas to compare. Build the model with "
            "Flode.from_formula(..., alpha_by='factor'), and fit it without fixed_alpha."
        )
    order = design.dynamics.order
    shape = design.n_rates - order, len(functions.params)
    matrix = np.eye(*shape) - np.eye(*shape, order)
    return _joint(functions, matrix, np.zeros(len(matrix)))


def _joint(functions: Functions, matrix: Array, values: Array) -> ContrastResults:
    errors = functions.errors.of(matrix)
    statistic, rank, df = restriction_test(
        matrix @ functions.params - values, errors.covariance, errors.df
    )
    return _classes().ContrastResults(F=statistic, df_num=rank, df_denom=df)
