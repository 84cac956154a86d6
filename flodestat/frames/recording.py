"""Cutting a continuous recording into trials."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from flodestat.frames.cleaning import check_frame, clock, not_a_column, show
from flodestat.frames.layout import Layout, Table, check_size
from flodestat.frames.reshaping import check_points, resample
from flodestat.numerics.trials import Array


def _windows(events: Any) -> tuple[pd.Series, pd.DataFrame]:
    """Return all the starts followed by all the ends, and the trials' covariates."""
    if isinstance(events, pd.DataFrame) and {"start", "end"} <= set(events.columns):
        bounds, rest = events[["start", "end"]], events.drop(columns=["start", "end"])
    elif np.ndim(events) == 1:
        marks = pd.Series(events).array
        bounds, rest = pd.DataFrame({"start": marks[:-1], "end": marks[1:]}), pd.DataFrame()
    else:
        bounds, rest = pd.DataFrame(events if np.ndim(events) == 2 else []), pd.DataFrame()
    if bounds.shape[1] != 2 or bounds.empty:
        raise ValueError(
            "`events` must be two or more event times, (start, end) pairs, or a DataFrame "
            "with the columns 'start' and 'end'."
        )
    edges = pd.concat([bounds.iloc[:, 0], bounds.iloc[:, 1]], ignore_index=True)
    return edges.rename("events"), rest


def _one_clock(stamps: pd.Series, edges: pd.Series) -> tuple[Array, Array, str | None]:
    """Return a recording's times and its events as floats with one origin, and their unit."""
    if stamps.dtype.kind == "M" or edges.dtype.kind == "M":
        try:
            origin = stamps.min()
            stamps, edges = stamps - origin, edges - origin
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
    if time not in frame.columns:
        raise ValueError(f"{not_a_column(time, frame.columns)} Name the clock with `time=`.")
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
    names = list(frame.columns.drop(time))
    if n_points is None:
        sizes = stop - first
        check_size(len(sizes), sizes.max())
        trials = np.repeat(np.arange(len(sizes)), sizes)
        rows = np.arange(len(trials)) + (stop - np.cumsum(sizes))[trials]
        elapsed = times[rows] - start[trials]
        elapsed[np.abs(elapsed) <= slack] = 0.0
        columns = {name: frame[name].array.take(order[rows]) for name in names}
    else:
        check_points(n_points, len(start))
        trials = np.repeat(np.arange(len(start)), n_points)
        elapsed, unit = np.tile(np.linspace(0, 1, n_points), len(start)), None
        wanted = start[trials] + elapsed * (end - start)[trials]
        left = np.clip(np.searchsorted(times, wanted, side="right") - 1, 0, len(steps) - 1)
        layout = Layout(pd.Index([0]), np.array([0, len(times)]), order, times)
        table = Table(frame, (), time, layout, {})
        columns = resample(table, names, left, (wanted - times[left]) / steps[left])
    if "trial" in covariates.columns and not covariates["trial"].is_unique:
        raise ValueError("The events' 'trial' column must hold one distinct id for each window.")
    extra = {name: covariates[name].array.take(trials) for name in covariates.columns}
    return pd.DataFrame({"trial": trials, time: elapsed, **columns, **extra}), unit
