"""Trials on a new time axis: cut from a recording, or stretched from 0 to 1."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import check_frame, clock, listing, need, show
from flodestat.frames.table import Table, check_size, interpolate
from flodestat.numerics.trials import Array


def _windows(events: Any) -> tuple[pd.Series, pd.DataFrame]:
    """Return all the starts followed by all the ends, and the trials' covariates."""
    covariates = pd.DataFrame()
    if isinstance(events, pd.DataFrame) and {"start", "end"} <= set(events.columns):
        events, covariates = events[["start", "end"]], events.drop(columns=["start", "end"])
    elif np.ndim(events) == 1:
        marks = pd.Series(events).array
        events = pd.DataFrame({"start": marks[:-1], "end": marks[1:]})
    if np.shape(events)[1:] != (2,) or not len(events):
        raise ValueError(
            "`events` must be two or more event times, (start, end) pairs, or a DataFrame "
            "with the columns 'start' and 'end'."
        )
    return pd.concat(edge for _, edge in pd.DataFrame(events).items()).rename("events"), covariates


def _one_clock(stamps: pd.Series, edges: pd.Series) -> tuple[Array, Array, str | None]:
    """Return a recording's times and its events as floats with one origin, and their unit."""
    if stamps.dtype.kind == "M" or edges.dtype.kind == "M":
        try:
            stamps, edges = stamps - stamps.min(), edges - stamps.min()
        except TypeError:
            raise TypeError(
                f"Column {show(stamps.name)} and `events` must both be dates, with or without "
                "a time zone alike, or both be numbers."
            ) from None
    times, unit = clock(stamps, lambda row: f"row {row}")
    marks, _ = clock(edges, lambda row: f"window {row % (len(edges) // 2)}")
    if np.isnan(times).any() or np.isnan(marks).any():
        culprit = "`events`" if np.isnan(marks).any() else f"Column {show(stamps.name)}"
        raise ValueError(f"{culprit} has a missing time. Fill it in, or drop it.")
    return times, marks, unit


def recording_to_long(
    frame: pd.DataFrame, events: Any, time: Any, n_points: int | None
) -> tuple[pd.DataFrame, str | None]:
    """Return the long frame of a recording's windows, and the unit of its time."""
    check_frame(frame)
    if time not in frame.columns and time in frame.index.names:
        frame = frame.reset_index()
    need(frame, time, "Name the clock with `time=`.")
    edges, covariates = _windows(events)
    for name in frame.columns:
        if name == "trial" or name in covariates.columns:
            raise ValueError(f"The trials get a column {show(name)}: rename the recording's own.")
    times, marks, unit = _one_clock(frame[time], edges)
    order = np.argsort(times, kind="stable")
    times, steps = times[order], np.diff(times[order])
    if len(times) < 2 or not steps.all():
        raise ValueError(
            f"Column {show(time)} must hold two or more times and repeat none. "
            "Cut each recording on its own, and drop repeated rows."
        )
    start, end = marks.reshape(2, -1)
    slack = 1e-6 * steps.min()  # an event on a sample includes it, however it was rounded
    first, stop = np.searchsorted(times, start - slack), np.searchsorted(times, end + slack)
    for wrong, fault in (
        (end <= start, "does not end after it starts. Put the events in order"),
        (
            (start < times[0] - slack) | (end > times[-1] + slack),
            f"is not inside the recording, {times[0]:g} to {times[-1]:g}. "
            "Give events in the units of the time column, and drop those outside it",
        ),
        (stop - first < 2, "holds fewer than two samples. Check the events' units"),
    ):
        if wrong.any():
            i = int(np.argmax(wrong))
            raise ValueError(f"Trial {i}, from {start[i]:g} to {end[i]:g}, {fault}.")
    if n_points is None:
        sizes = stop - first
        check_size(len(sizes), sizes.max())
        trials = np.repeat(np.arange(len(sizes)), sizes)
        rows = np.arange(len(trials)) + (stop - np.cumsum(sizes))[trials]
        elapsed = times[rows] - start[trials]
        elapsed[np.abs(elapsed) <= slack] = 0.0
        columns = {name: frame[name].array.take(order[rows]) for name in frame.columns.drop(time)}
    else:
        (trials, elapsed), unit = _even_points(len(start), n_points), None
        wanted = start[trials] + elapsed * (end - start)[trials]
        left = np.clip(np.searchsorted(times, wanted, side="right") - 1, 0, len(steps) - 1)
        whole = Table(frame, (), time, {}, pd.Index([0]), np.array([0, len(times)]), order, times)
        columns = _resample(whole, left, (wanted - times[left]) / steps[left])
    if "trial" in covariates.columns and not covariates["trial"].is_unique:
        raise ValueError("The events' 'trial' column must hold one distinct id for each window.")
    extra = {name: covariates[name].array.take(trials) for name in covariates.columns}
    return pd.DataFrame({"trial": trials, time: elapsed, **columns, **extra}), unit


def _even_points(trials: int, n_points: Any) -> tuple[Array, Array]:
    """Return the trial and the time of each row, for trials at even times from 0 to 1."""
    if not isinstance(n_points, int | np.integer) or n_points < 2:
        raise ValueError(f"`n_points` must be a whole number, 2 or more; got {n_points!r}.")
    check_size(trials, int(n_points))
    return np.repeat(np.arange(trials), n_points), np.tile(np.linspace(0, 1, n_points), trials)


def _resample(table: Table, left: Array, share: Array) -> dict[Any, Any]:
    """Return columns at `share` of the way from the sorted rows `left` to the rows after them.

    A number next to a gap is missing, so that no response is made up. Anything else keeps the
    value that it last had.
    """
    left = left + (share > 1 - 1e-9)
    share = np.where((share < 1e-9) | (share > 1 - 1e-9), 0.0, share)
    columns = {}
    for name in table.frame.columns.drop(table.time):
        values, levels = table.read(name)
        source = table.frame[name].array
        if table.per_trial(values) is not None:
            columns[name] = source.take(table.representatives(values)[table.owners()[left]])
        elif levels is None:
            columns[name] = interpolate(values, left, share)
        else:
            columns[name] = source.take(table.positions()[left])
    return columns


def _spans(table: Table) -> tuple[Array, Array]:
    """Return each trial's first and last sorted row, not counting empty rows at its ends."""
    filled = np.zeros(table.offsets[-1], bool)
    for name in table.measured:
        values, _ = table.read(name)
        if table.per_trial(values) is None:
            filled |= ~np.isnan(values)
    first, last = table.extremes(np.where(filled, np.arange(len(filled)), np.nan))
    empty = np.isnan(first)
    first[empty], last[empty] = table.starts[empty], table.offsets[1:][empty] - 1
    return first.astype(int), last.astype(int)


def with_times(table: Table, times: Array) -> pd.DataFrame:
    """Return a copy of the frame with new times, given in sorted order."""
    column = np.empty(len(times))
    column[table.positions()] = times
    frame = table.frame.copy()
    frame[table.time] = column
    return frame


def normalized(table: Table, n_points: int | None) -> pd.DataFrame:
    """Return the frame with each trial on 0 to 1, resampled unless `n_points` is None."""
    points = None if n_points is None else _even_points(len(table.ids), n_points)
    first, last = _spans(table)
    if (first == last).any():
        raise ValueError(
            f"Trial {listing(table.ids[first == last])} has data at one time only, so it cannot "
            "be stretched from 0 to 1. Leave it out with select."
        )
    times, owners = table.times(), table.owners()
    phase = (times - times[first][owners]) / (times[last] - times[first])[owners]
    if points is None:
        frame = with_times(table, phase)
        return frame[frame[table.time].between(0, 1)]
    trials, wanted = points
    # Complex numbers sort by their real part first, which searches all trials in one call.
    left = np.searchsorted(owners + 1j * phase, trials + 1j * wanted, side="right") - 1
    left = np.clip(left, first[trials], last[trials] - 1)
    share = (wanted - phase[left]) / (phase[left + 1] - phase[left])
    columns = _resample(table, left, share)
    return pd.DataFrame({**columns, table.time: wanted})[table.frame.columns]
