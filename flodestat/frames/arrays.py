"""A model's ``endog``, ``exog`` and ``time`` as a table, without copying them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import float_array
from flodestat.frames.layout import Layout, Table, arrange, check_size
from flodestat.frames.reshaping import time_array
from flodestat.numerics.trials import Array


def training_table(endog: Any, exog: Any, time: Any) -> tuple[Table, list[str]]:
    """Return the table of N x J and N x J x P arrays, and the names of the P columns."""
    response, inputs = float_array(endog, "`endog`"), float_array(exog, "`exog`")
    if response.ndim != 2 or not response.size:
        raise ValueError(
            f"`endog` must be trials x times, but has shape {response.shape}. "
            "For a long table, use from_formula."
        )
    times, unit = time_array(time, response.shape, "`endog`")
    if inputs.ndim not in (2, 3) or inputs.shape[:2] != response.shape or not inputs.size:
        raise ValueError(
            f"`exog` has shape {inputs.shape}, but must be trials x times x inputs, starting "
            f"{response.shape} like `endog`. If it is transposed, reorder its axes; stack inputs "
            "with np.stack([x1, x2], axis=-1)."
        )
    inputs = np.atleast_3d(inputs)
    names: list[str] = []
    for column in np.moveaxis(inputs, 2, 0):
        ones = np.fmin.reduce(column, axis=None) == 1 == np.fmax.reduce(column, axis=None)
        number = len(names) + ("Intercept" not in names)
        names.append("Intercept" if ones and "Intercept" not in names else f"x{number}")
    if times.ndim == 2 and (untimed := np.isnan(times) & ~np.isnan(response)).any():
        trial = np.argmax(untimed.any(axis=1))
        raise ValueError(f"`time` is NaN where `endog` has a value, in trial {trial}. Fill it in.")
    return _table(inputs, names, times, unit, response), names


def new_table(exog: Any, names: Sequence[str], grid: Array | None) -> Table:
    """Return the table of new trials' inputs, given on the training grid."""
    listed = ", ".join(name for name in names if name != "Intercept")
    if grid is None:
        raise ValueError(
            "The fitted trials share no grid, so an array does not say when its values were "
            f"taken. Pass a long DataFrame with the columns trial, time, {listed}."
        )
    inputs = float_array(exog, "`exog`")
    shape = (len(grid), len(names))
    if inputs.ndim == 2 and len(names) == 1 and inputs.shape[1] == len(grid):
        inputs = inputs[:, :, None]
    elif inputs.shape == shape:  # one trial
        inputs = inputs[None]
    if inputs.shape[1:] != shape or not inputs.size:
        raise ValueError(
            f"The new inputs have shape {inputs.shape}, but must be trials x {shape[0]} times x "
            f"{shape[1]} inputs, as in the fit. For other times, pass a long DataFrame with the "
            f"columns trial, time, {listed}."
        )
    if "Intercept" in names and (np.abs(inputs[:, :, names.index("Intercept")] - 1) > 0).any():
        raise ValueError(
            f"Column {names.index('Intercept')} of `exog` was all ones in the fit, and is not in "
            "the new inputs. Give the columns in the same order."
        )
    return _table(inputs, names, grid, None, None)


def _table(
    inputs: Array, names: Sequence[str], times: Array, unit: str | None, response: Array | None
) -> Table:
    count, width, _ = inputs.shape
    check_size(count, width)
    flat = inputs.reshape(count * width, -1)
    columns = {name: flat[:, i] for i, name in enumerate(names) if name != "Intercept"}
    if response is not None:
        columns["y"] = response.ravel()
    frame = pd.DataFrame(columns, index=pd.RangeIndex(count * width), copy=False)
    ids = pd.RangeIndex(count, name="trial")
    if times.ndim == 1 and (np.diff(times) > 0).all():
        layout = Layout(ids, np.arange(count + 1) * width, None, times.copy())
    else:
        timed = np.broadcast_to(~np.isnan(times), (count, width))
        sizes = timed.sum(axis=1)
        if not sizes.all():
            raise ValueError(f"`time` is all NaN in trial {sizes.argmin()}. Leave the trial out.")
        stamps = np.broadcast_to(times, timed.shape)[timed]
        layout = arrange(ids, np.cumsum(sizes) - sizes, np.arange(count), stamps)
        if not timed.all():
            layout = replace(layout, order=layout.sort(np.flatnonzero(timed)))
    return Table(frame, ("trial",), "time", layout, {"time": unit} if unit else {})
