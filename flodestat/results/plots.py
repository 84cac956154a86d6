"""Plots of coefficients, surfaces, fitted trials and the iteration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flodestat._plotting import BLUE, GREY, PALETTE, VERMILION, axis_label, literal, panels
from flodestat.numerics.trials import Array
from flodestat.results.functions import Functions
from flodestat.results.prediction import training_curves
from flodestat.results.specification import Record, Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = ("-", "--", ":", "-.")


def label(spec: Specification, name: str) -> str:
    """Return the axis label for one of the user's columns."""
    return axis_label(name, spec.schema.units.get(name))


def forcing_label(spec: Specification, per: str | None = None, order: int | None = None) -> str:
    """Name the derivative that the forcing adds to, per unit of the column `per` if given."""
    schema, units = spec.schema, spec.schema.units
    order = spec.design.dynamics.order if order is None else order
    power = "²" * (order == 2)
    name = f"d{power} {schema.response} / d {schema.time}{power}" if order else schema.response
    unit = units.get(schema.response)
    if unit and order:
        unit += f" per {units.get(schema.time, schema.time)}{power}"
    if unit and per in units:
        unit += f" per {units[per]}"
    return literal(f"{name}\n({unit})" if unit else name)


def coefficients(
    spec: Specification,
    functions: Functions,
    columns: Sequence[int],
    alpha: float,
    simultaneous: bool,
    ax: Any,
) -> Figure:
    """Plot each column's function with its band, or its surface."""
    figure, axes = panels(len(columns), ax)
    time = spec.even_times(201)
    kind = "simultaneous" if simultaneous else "pointwise"
    for column, axis in zip(columns, axes, strict=True):
        if functions.is_surface(column):
            _heat_map(spec, functions, column, None, axis)
            continue
        band, name = functions.band(column, alpha, simultaneous, time), spec.names[column]
        axis.axhline(0, color=GREY, linewidth=0.8)
        shade = f"{100 * (1 - alpha):g}% {kind}"
        axis.fill_between(
            time, band["lower"], band["upper"], color=BLUE, alpha=0.25, linewidth=0, label=shade
        )
        axis.plot(time, band["estimate"], color=BLUE)
        axis.set(
            title=literal(name),
            xlabel=label(spec, spec.schema.time),
            ylabel="effect on " + forcing_label(spec, name),
        )
        if axis is axes[0]:
            axis.legend(frameon=False, fontsize="small")
    return figure


def surfaces(
    spec: Specification, functions: Functions, term: str | None, level: Any, ax: Any
) -> Figure:
    """Plot a term's surface, or those of all inputs."""
    columns = [p for p, values in enumerate(spec.trials.columns) if values.shape[1] > 1] or [0]
    if term is not None:
        columns = spec.columns_of(term)
    for column in columns:  # refuse before a figure is opened
        functions.surface(column, spec.time[:1], level)
    figure, axes = panels(len(columns), ax)
    for column, axis in zip(columns, axes, strict=True):
        _heat_map(spec, functions, column, level, axis)
    return figure


def _heat_map(
    spec: Specification, functions: Functions, column: int, level: Any, axis: Axes
) -> None:
    time, name = spec.even_times(101), spec.names[column]
    values = np.ma.array(functions.surface(column, time, level)[0], mask=time > time[:, None])
    reach = float(np.abs(values).max()) or 1.0
    mesh = axis.pcolormesh(time, time, values, cmap="RdBu_r", vmin=-reach, vmax=reach)
    axis.figure.colorbar(mesh, ax=axis, label="effect on " + _surface_label(spec, name))
    clock = label(spec, spec.schema.time)
    axis.set(
        title=literal(name if level is None else f"{name}, {level}"),
        xlabel=f"s: {clock} of the input",
        ylabel=f"t: {clock} of the response",
    )


def _surface_label(spec: Specification, name: str) -> str:
    _, _, unit = forcing_label(spec, name, order=1).partition("\n")
    return f"{literal(spec.schema.response)}\n{unit}".strip()


def fit(record: Record, rows: Array, ax: Any) -> Figure:
    """Plot the trials at the given positions."""
    spec, curves = record.spec, training_curves(record)
    trials, estimate = spec.trials.take(rows), record.estimate
    if estimate.per_trial is not None:
        estimate = replace(estimate, per_trial=estimate.per_trial[rows])
    curves = replace(curves, estimate=estimate, trials=trials, level=spec.level[rows])
    fitted, predicted = curves.fitted(), curves.position()
    together = ax is not None and np.size(ax) == 1
    figure, axes = panels(1 if together else len(rows), ax)
    for i, trial in enumerate(spec.dataset.ids[rows].tolist()):
        axis, used = axes[i % len(axes)], slice(trials.length[i])
        time = trials.time[i % len(trials.time), used]
        axis.plot(time, trials.response[i, used], ".", color=GREY, markersize=4, label="observed")
        axis.plot(time, fitted[i, used], color=BLUE, label="with trial effect")
        axis.plot(time, predicted[i, used], "--", color=VERMILION, label="predicted")
        axis.set(xlabel=label(spec, spec.schema.time), ylabel=label(spec, spec.schema.response))
        if not together:
            axis.set_title(literal(f"{', '.join(spec.schema.trial)} {trial}"))
        if not i:
            axis.legend(frameon=False, fontsize="small")
    return figure


def history(spec: Specification, table: pd.DataFrame, ax: Any) -> Figure:
    """Plot the log-likelihood, then each kind of rate with a line a level."""
    names = () if ax is not None and np.size(ax) == 1 else spec.design.dynamics.names
    figure, axes = panels(1 + len(names), ax)
    axes[0].plot(table["llf"], "o-", color=BLUE)
    axes[0].set_ylabel("log-likelihood")
    clock = spec.schema.units.get(spec.schema.time, spec.schema.time)
    for k, (name, axis) in enumerate(zip(names, axes[1:], strict=True)):
        for i, column in enumerate(spec.rate_names[k :: len(names)]):
            style, colour = "o" + _STYLES[i % len(_STYLES)], PALETTE[i % len(PALETTE)]
            axis.plot(table[column], style, color=colour, label=literal(column))
        axis.set_ylabel(axis_label(name, f"per {clock}{'²' * k}"))
        if spec.design.levels > 1:
            axis.legend(frameon=False, fontsize="small")
    for axis in axes:
        axis.set_xlabel("iteration")
        axis.locator_params(axis="x", integer=True)
    return figure
