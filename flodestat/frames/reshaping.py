"""Long frames from arrays and wide tables, and trials on a new time axis."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import (
    check_frame,
    clock,
    float_array,
    listing,
    not_a_column,
    show,
)
from flodestat.frames.layout import Table, check_size
from flodestat.numerics.trials import Array

# Ways to read a wide table's column as a name and a position: paw_3, paw_0.25, paw3.
_WHOLE = re.compile(r"(.+?)[._ ](-?\d+)")
_DECIMAL = re.compile(r"(.+?)[._ ](-?\d+(?:\.\d+)?)")
_JOINED = re.compile(r"(.*\D)(\d+)")


def time_array(time: Any, shape: tuple[int, ...], name: str) -> tuple[Array, str | None]:
    """Return the times, (J,) or (N, J), that go with the N x J array `name`, and their unit."""
    given = np.asarray(time)
    if given.shape not in (shape, shape[1:]):
        turned = given.shape in (shape[:1], shape[::-1])
        remedy = "It looks transposed: pass its .T." if turned else "Give one time a column."
        raise ValueError(
            f"{name} has shape {shape}, read as trials x times, but `time` has shape "
            f"{given.shape}. {remedy}"
        )
    values, unit = clock(pd.Series(given.ravel(), name="time"), lambda i: f"position {i}")
    if given.ndim == 1 and np.isnan(values).any():
        raise ValueError("`time` has a missing value. Give every column of the arrays a time.")
    return values.reshape(given.shape), unit


def arrays_to_long(arrays: Mapping[str, Any], time: Any) -> tuple[pd.DataFrame, str | None]:
    """Return the long frame of N x J curves and length-N covariates, and the unit of time."""
    if not isinstance(arrays, Mapping):
        raise TypeError('Pass the arrays by name, as in {"paw": paw, "biceps": biceps}.')
    if "time" in arrays:
        raise ValueError("An array is named 'time'. Pass the times as `time`, or rename it.")
    curves, covariates = {}, {}
    for name, values in arrays.items():
        try:
            array = np.asarray(values)
        except ValueError:  # rows of unequal length, which float_array reports
            array = float_array(values, show(name))
        if array.ndim == 2:
            curves[name] = float_array(values, show(name)) if np.ma.is_masked(values) else array
        elif array.ndim == 1:
            covariates[name] = pd.Series(values).array
        else:
            raise ValueError(
                f"{show(name)} has shape {array.shape}. Pass trials x times for a curve, "
                "or one value a trial for a covariate."
            )
    if not curves:
        raise ValueError("No array is trials x times. Pass at least one two-dimensional array.")
    first = next(iter(curves))
    count, width = shape = curves[first].shape
    times, unit = time_array(time, shape, show(first))
    for name, array in {**curves, **covariates}.items():
        if array.shape not in (shape, (count,)):
            remedy = "Pass trials x times for a curve, or one value a trial for a covariate."
            if array.shape == shape[::-1]:
                remedy = "It looks transposed: pass its .T."
            raise ValueError(
                f"{show(name)} has shape {array.shape}, but {show(first)} has {count} trials x "
                f"{width} times. {remedy}"
            )
    ids = covariates.pop("trial", np.arange(count))
    if "trial" in curves or not pd.Index(ids).is_unique:
        raise ValueError("'trial' names the trials, so it must hold one distinct id for each.")
    columns = {"trial": ids.repeat(width), "time": np.broadcast_to(times, shape).flatten()}
    for name in arrays:
        if name != "trial":
            columns[name] = (
                curves[name].flatten() if name in curves else covariates[name].repeat(width)
            )
    frame = pd.DataFrame(columns, copy=False)
    if np.isnan(times).any():  # padding, unless it comes with data
        padding = frame[["time", *curves]].isna().all(axis=1)
        frame = frame[~padding].reset_index(drop=True)
    return frame, unit


def _split_names(names: list[Any], pattern: re.Pattern[str]) -> dict[str, list[tuple[float, Any]]]:
    """Group numbered columns by their stem. A stem with one column is not a curve."""
    stems: dict[str, list[tuple[float, Any]]] = {}
    for name in names:
        if match := pattern.fullmatch(str(name)):
            stems.setdefault(match[1], []).append((float(match[2]), name))
    return {stem: found for stem, found in stems.items() if len(found) > 1}


def _find_curves(names: list[Any]) -> dict[str, dict[float, Any]]:
    """Return each curve's columns by position."""
    stems, decimal = _split_names(names, _WHOLE), _split_names(names, _DECIMAL)
    # "emg_1.5" is either point 5 of emg_1 or time 1.5 of emg. It is a point when the names read
    # that way give every curve the same run of consecutive numbers, and leave nothing over.
    runs = {tuple(sorted(point for point, _ in found)) for found in stems.values()}
    counting = (
        len(runs) == 1
        and set(np.diff(next(iter(runs)))) == {1}
        and sum(map(len, stems.values())) >= sum(map(len, decimal.values()))
        and not any(re.search(r"[._ ]-?0$", stem) for stem in stems)
    )
    if not counting and all(len(dict(found)) == len(found) for found in decimal.values()):
        stems = decimal
    stems = stems or _split_names(names, _JOINED)
    if not stems:
        raise ValueError(
            "No columns are named like a curve's points, such as paw.1, paw.2 or paw_0, paw_1. "
            f"The columns are {listing(names, 12)}."
        )
    for stem, found in stems.items():
        if len(dict(found)) < len(found) or stem in names:
            raise ValueError(
                f"The columns of {show(stem)} do not each have a number of their own. "
                f"Rename them {stem}_0, {stem}_1 and so on."
            )
    return {stem: dict(found) for stem, found in stems.items()}


def wide_to_long(frame: pd.DataFrame, time: Any, trial: Any) -> tuple[pd.DataFrame, list[Any]]:
    """Return the long form of a table with one row a trial, and its trial columns."""
    check_frame(frame)
    if trial is None and "trial" in frame.columns:
        trial = "trial"
    elif trial is None and None not in frame.index.names:
        trial, frame = list(frame.index.names), frame.reset_index()
    elif trial is None:
        usable = frame.index.is_unique and frame.index.nlevels == 1
        trial, frame = "trial", frame.assign(trial=frame.index if usable else range(len(frame)))
    keys = list(trial) if isinstance(trial, list | tuple) else [trial]
    for key in keys:
        if key not in frame.columns:
            raise ValueError(f"{not_a_column(key, frame.columns)} Name the ids with `trial=`.")
    repeated = frame.duplicated(keys)
    if repeated.any():
        raise ValueError(
            f"Trial {listing(frame.loc[repeated, keys].iloc[0])} has more than one row. "
            'If trial numbers restart, name both columns, as in trial=["mouse", "cycle"].'
        )
    curves = _find_curves([name for name in frame.columns if name not in keys])
    points = sorted({point for found in curves.values() for point in found})
    if "time" in frame.columns or ("time" in curves and time is not None):
        raise ValueError("The table already has a 'time'. Rename it, or leave `time` out.")
    if time is not None and np.shape(time) != (len(points),):
        raise ValueError(
            f"`time` must list one time for each of the curves' {len(points)} points, "
            f"but has shape {np.shape(time)}."
        )
    used = {name for found in curves.values() for name in found.values()}
    rows = np.repeat(np.arange(len(frame)), len(points))
    long = frame[keys].iloc[rows].reset_index(drop=True)
    long["time"] = np.tile(points if time is None else time, len(frame))
    for stem, found in curves.items():
        block = frame[list(found.values())].set_axis(list(found), axis=1)
        long[stem] = block.reindex(columns=points).to_numpy().flatten()
    if "time" in curves:  # each trial has its own times, and may be padded
        long = long.dropna(how="all", subset=list(curves))
        rows, long = rows[long.index], long.reset_index(drop=True)
    for name in frame.columns:
        if name not in used and name not in keys:
            long[name] = frame[name].array.take(rows)
    return long, keys


def check_points(n_points: Any, trials: int) -> None:
    """Refuse a number of points that trials cannot be resampled at."""
    if not isinstance(n_points, int | np.integer) or n_points < 2:
        raise ValueError(f"`n_points` must be a whole number, 2 or more; got {n_points!r}.")
    check_size(trials, int(n_points))


def resample(table: Table, names: list[Any], left: Array, share: Array) -> dict[Any, Any]:
    """Return columns at `share` of the way from the sorted rows `left` to the rows after them.

    A number next to a gap is missing, so that no response is made up. Anything else keeps the
    value that it last had.
    """
    left = left + (share > 1 - 1e-9)
    share = np.where((share < 1e-9) | (share > 1 - 1e-9), 0.0, share)
    right = left + (share > 0)
    layout, columns = table.layout, {}
    for name in names:
        values, levels = table.read(name)
        source = table.frame[name].array
        if layout.per_trial(values) is not None:
            columns[name] = source.take(layout.representatives(values)[layout.owners()[left]])
        elif levels is None:
            columns[name] = values[left] + share * (values[right] - values[left])
        else:
            columns[name] = source.take(layout.positions()[left])
    return columns


def _spans(table: Table) -> tuple[Array, Array]:
    """Return each trial's first and last sorted row, not counting empty rows at its ends."""
    layout = table.layout
    filled = np.zeros(layout.offsets[-1], bool)
    for name in table.frame.columns.drop([*table.trial, table.time]):
        values, _ = table.read(name)
        if layout.per_trial(values) is None:
            filled |= ~np.isnan(values)
    first, last = layout.extremes(np.where(filled, np.arange(len(filled)), np.nan))
    empty = np.isnan(first)
    first[empty], last[empty] = layout.starts[empty], layout.offsets[1:][empty] - 1
    return first.astype(int), last.astype(int)


def with_times(table: Table, times: Array) -> pd.DataFrame:
    """Return a copy of the frame with new times, given in sorted order."""
    column = np.empty(len(times))
    column[table.layout.positions()] = times
    frame = table.frame.copy()
    frame[table.time] = column
    return frame


def aligned(table: Table) -> pd.DataFrame:
    """Return the frame with each trial's first time subtracted from its times."""
    layout = table.layout
    times = layout.times()
    return with_times(table, times - np.repeat(times[layout.starts], layout.sizes))


def normalized(table: Table, n_points: int | None) -> pd.DataFrame:
    """Return the frame with each trial on 0 to 1, resampled unless `n_points` is None."""
    layout = table.layout
    if n_points is not None:
        check_points(n_points, len(layout.ids))
    first, last = _spans(table)
    if (first == last).any():
        raise ValueError(
            f"Trial {listing(layout.ids[first == last])} has data at one time only, so it cannot "
            "be stretched from 0 to 1. Leave it out with select."
        )
    times, owners = layout.times(), layout.owners()
    phase = (times - times[first][owners]) / (times[last] - times[first])[owners]
    if n_points is None:
        frame = with_times(table, phase)
        return frame[frame[table.time].between(0, 1)]
    trials = np.repeat(np.arange(len(first)), n_points)
    wanted = np.tile(np.linspace(0, 1, n_points), len(first))
    # Complex numbers sort by their real part first, which searches all trials in one call.
    left = np.searchsorted(owners + 1j * phase, trials + 1j * wanted, side="right") - 1
    left = np.clip(left, first[trials], last[trials] - 1)
    share = (wanted - phase[left]) / (phase[left + 1] - phase[left])
    columns = resample(table, list(table.frame.columns.drop(table.time)), left, share)
    return pd.DataFrame({**columns, table.time: wanted})[table.frame.columns]
