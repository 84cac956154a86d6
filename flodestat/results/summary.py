"""What goes into a fit's summary."""

from __future__ import annotations

from itertools import zip_longest
from typing import Protocol

import numpy as np
import pandas as pd

from flodestat.inference.bands import exclusions
from flodestat.results import wald
from flodestat.results.functions import Functions, dynamics_table
from flodestat.results.specification import Record
from flodestat.results.tables import Report, Table, number

_VARIANCE_NAMES = {"var_noise": "noise", "var_trial": "trial effect", "rho": "its smoothness, rho"}


class _Totals(Protocol):
    nobs: int
    ntrials: int

    @property
    def llf(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def vcomp(self) -> pd.Series: ...


def summarise(totals: _Totals, record: Record, functions: Functions, alpha: float) -> Report:
    """Return the summary, with intervals at the significance level `alpha`."""
    design = record.spec.design
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    tables = [_overview(totals, record)]
    if design.n_rates:
        tables.append(_dynamics(record, functions, alpha, limits))
    constant = [p for p, term in enumerate(design.terms) if term.n_basis == 1]
    if len(constant) < len(design.terms):
        tables.append(_terms(record, functions, alpha, constant))
    if constant:
        tables.append(_constants(record, functions, alpha, constant, limits))
    variances = [
        [_VARIANCE_NAMES.get(name, name), number(value)] for name, value in totals.vcomp.items()
    ]
    tables.append(Table(_side_by_side(variances), ["variance", "", "", ""], "lrlr"))
    return Report(tables, [*record.notes, *_remarks(record, functions)])


def _side_by_side(pairs: list[list[str]]) -> list[list[str]]:
    half = (len(pairs) + 1) // 2
    return [[*a, *b] for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])]


def _overview(totals: _Totals, record: Record) -> Table:
    spec, options, estimate = record.spec, record.options, record.estimate
    published, groups = options.method == "published", spec.dataset.labels.get("groups")
    automatic = " (auto)" if options.settings.weighting == "auto" and not published else ""
    start, end = spec.schema.time_range
    unit = spec.schema.units.get(spec.schema.time, "")
    splines = max(term.n_basis for term in (*spec.design.terms, spec.design.effects))
    iterations = len(estimate.history.scale) - (not published)
    pairs = [
        ["Dep. Variable:", spec.schema.response],
        ["Method:", "published" if published else "EM"],
        ["Weighting:", estimate.weighting + automatic],
        ["Covariance:", options.cov_type],
        ["Converged:", "yes" if estimate.converged else "NO"],
        ["Iterations:", str(iterations)],
        ["Splines:", str(splines)],
        ["No. Trials:", str(totals.ntrials)],
        ["No. Observations:", str(totals.nobs)],
        ["Groups:", "none" if groups is None else f"{len(groups.levels)} ({groups.name})"],
        ["Time Range:", f"{start:.4g} to {end:.4g} {unit}".strip()],
        ["Df Errors:", f"{record.uncertainty.df:.0f}"],
        ["Log-Likelihood:", f"{totals.llf:.2f}"],
        ["AIC:", f"{totals.aic:.2f}"],
    ]
    return Table(_side_by_side(pairs), None, "lrlr", f"{spec.model} Regression Results")


def _dynamics(record: Record, functions: Functions, alpha: float, limits: list[str]) -> Table:
    table = dynamics_table(record, functions.params, functions.errors, alpha)
    rows = [[name, *map(number, row)] for name, row in zip(table.index, table.values, strict=True)]
    if not record.estimate.rates_estimated:
        rows = [[*row[:2], "fixed", "", ""] for row in rows]
    return Table(rows, ["dynamics", "estimate", "std err", *limits], "lrrrr")


def _pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _terms(record: Record, functions: Functions, alpha: float, constant: list[int]) -> Table:
    def test(columns: list[int]) -> list[str]:
        found = wald.zero_test(record, columns)
        return [number(found["statistic"], 3), _pvalue(found["pvalue"])]

    edf, rows = record.uncertainty.edf, []
    for term, columns in record.spec.terms.items():
        if columns[0] in constant:
            continue
        if len(columns) > 1:
            rows.append([term, f"{edf[columns].sum():.1f}", "", *test(columns), ""])
        for column in columns:
            band = functions.band(column, alpha, simultaneous=False, time=None)
            first, *more = _exclusions(band)
            name, effect = record.spec.names[column], functions.average(column)
            # What is left of a term that was shrunk away is only where the iteration stopped.
            average = number(effect) if abs(effect) > 1e-5 * band["se"].min() else "0"
            rows.append([name, f"{edf[column]:.1f}", average, *test([column]), first])
            rows += [["", "", "", "", "", line] for line in more]
    header = ["term", "edf", "avg effect", "F", "P>F", f"{100 * (1 - alpha):g}% band excludes 0"]
    return Table(rows, header, "lrrrrl")


def _exclusions(band: pd.DataFrame) -> list[str]:
    time, lower, upper = (band[name].to_numpy() for name in ("time", "lower", "upper"))
    if "s" in band:
        return [f"on {np.mean((lower > 0) | (upper < 0)):.0%} of the surface"]
    decimals = max(0, 2 - int(np.floor(np.log10(time[-1] - time[0]) + 1e-9)))
    found = [
        f"{start:.{decimals}f} to {end:.{decimals}f} ({'+' if sign > 0 else '-'})"
        for start, end, sign in exclusions(time, lower, upper)
    ]
    return found or ["nowhere"]


def _constants(
    record: Record, functions: Functions, alpha: float, columns: list[int], limits: list[str]
) -> Table:
    rows = []
    for column in columns:
        band = functions.band(column, alpha, simultaneous=False, time=None).iloc[0]
        pvalue = _pvalue(wald.zero_test(record, [column])["pvalue"])
        figures = [
            number(band["estimate"]),
            number(band["se"]),
            f"{band['estimate'] / band['se']:.2f}",
        ]
        ends = [number(band["lower"]), number(band["upper"])]
        rows.append([record.spec.names[column], *figures, pvalue, *ends])
    return Table(rows, ["term", "coef", "std err", "t", "P>|t|", *limits], "lrrrrrr")


def _remarks(record: Record, functions: Functions) -> list[str]:
    spec, estimate, design = record.spec, record.estimate, record.spec.design
    remarks = list(record.remarks)
    if design.levels > 1 and estimate.rates_estimated and record.uncertainty.df >= design.n_rates:
        test = wald.equal_rates_test(record, functions)
        remarks.append(
            f"Test of equal {' and '.join(design.dynamics.names)} across "
            f"{spec.dataset.labels['alpha_by'].name}: F({test.df_num:.0f}, {test.df_denom:.0f}) = "
            f"{number(float(test.fvalue), 3)}, p-value {_pvalue(float(test.pvalue))}."
        )
    if estimate.gain is not None and estimate.other_rates is not None:
        gain, error = estimate.gain
        remark = (
            f"Equal weighting predicts left-out {spec.unit_name} {abs(gain):.1%} "
            f"{'better' if gain > 0 else 'worse'} than model weighting (std err {error:.1%})."
        )
        if design.n_rates and estimate.rates_estimated:
            rates = estimate.other_rates * record.scaling.rate_units(design.dynamics.order)
            values = zip(spec.rate_names, rates.ravel(), strict=True)
            remark += (
                f" {'Equal' if estimate.weighting == 'model' else 'Model'} weighting gives "
                f"{', '.join(f'{name} = {number(value)}' for name, value in values)}; a large "
                "difference would mean that the equation only approximates the system."
            )
        remarks.append(remark)
    if spec.offsets:
        remarks.append(
            "An offset adds to a level's intercept, so that alpha is free of the origin."
        )
    if any(term.n_basis > 1 for term in design.terms):
        remarks.append("F tests that a term is zero at all times. The bands are pointwise.")
    if any(functions.is_surface(column) for column in range(len(design.terms))):
        remarks.append("A surface's average effect is that of a lasting unit rise in its input.")
    return remarks
