"""Missing values: which trials and rows can be used, bridging inputs, and counting it all."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flodestat.formula.nodes import Spans
from flodestat.frames.cleaning import counted, listing, show
from flodestat.frames.layout import Layout
from flodestat.numerics.trials import Array


@dataclass
class Report:
    """Collects a sentence on each repair or, if `strict`, refuses the first."""

    strict: bool = False
    notes: list[str] = field(default_factory=list)

    def add(self, note: str, fault: str) -> None:
        """Record what was done; `fault` names a place that called for it."""
        if self.strict:
            raise ValueError(
                f'{fault}, and missing="raise". Complete the data, or pass missing="drop" to fit '
                "what was observed."
            )
        self.notes.append(note)


def find_spans(
    layout: Layout,
    curves: Mapping[str, Array],
    covariates: Mapping[str, Array],
    response: tuple[str, Array] | None,
    report: Report,
) -> Spans:
    """Trim trials to where every input is known, and drop those that cannot be used.

    Parameters
    ----------
    layout : Layout
    curves, covariates : dict of ndarray
        The inputs, with a value for each sorted row and for each trial.
    response : (str, ndarray of bool) or None
        The response's name, and which sorted rows have it. None for new data, where no trial needs
        a response and none may be dropped.
    report : Report
    """
    first, last = layout.starts, layout.offsets[1:] - 1
    keep = np.ones(len(first), bool)

    def drop(trials: Array, fault: str) -> None:
        if not (trials := trials & keep).any():
            return
        ids = layout.ids[trials]
        if response is None:
            raise ValueError(
                f"There is {fault} in trial {listing(ids)}. A prediction needs every input: "
                "fill it in, or leave the trial out."
            )
        report.add(
            f"Dropped {counted(len(ids), 'trial')} with {fault}: {listing(ids)}.",
            f"Trial {show(ids[0])} has {fault}",
        )
        keep[trials] = False

    for name, values in covariates.items():
        drop(np.isnan(values), f"no value of {name!r}")
    gappy = [name for name, values in curves.items() if np.isnan(values.min())]
    for name in gappy:
        known = np.flatnonzero(~np.isnan(curves[name]))
        bounds = np.searchsorted(known, layout.offsets)
        drop(bounds[:-1] == bounds[1:], f"no value of {name!r}")
        if len(known):
            first = np.maximum(first, known.take(bounds[:-1], mode="clip"))
            last = np.minimum(last, known.take(bounds[1:] - 1, mode="clip"))
    drop(first > last, f"no time covered by all of {listing(gappy)}")
    if response is not None:
        name, observed = response
        counts = last - first + 1
        if not observed.all():
            known = np.flatnonzero(observed)
            counts = np.searchsorted(known, last, side="right") - np.searchsorted(known, first)
        drop(counts < 2, f"fewer than 2 usable values of {name!r}")
    kept = np.flatnonzero(keep)
    spans = Spans(kept, first[kept], last[kept])
    lost = layout.sizes[kept] - spans.sizes
    if lost.any():
        i = kept[np.argmax(lost > 0)]
        row = layout.starts[i] if first[i] > layout.starts[i] else layout.offsets[i + 1] - 1
        culprit = next(name for name in gappy if np.isnan(curves[name][row]))
        report.add(
            f"Trimmed {counted(lost.sum(), 'row')} with a missing input from the ends of "
            f"{counted(np.count_nonzero(lost), 'trial')}.",
            f"{culprit!r} is missing in {layout.describe(row)}",
        )
    return spans


def bridge(values: Array, layout: Layout, spans: Spans, linear: bool) -> Array:
    """Fill a sorted input's gaps inside the spans, in place, and return the rows filled."""
    absent = np.isnan(values)
    gaps = np.flatnonzero(absent)
    if not len(gaps):
        return gaps
    gaps = gaps[spans.contains(gaps)]
    known = np.flatnonzero(~absent)
    position = np.searchsorted(known, gaps)
    before, after = known[position - 1], known[position]
    values[gaps] = values[before]
    if linear:
        start, time, end = (
            layout.stamps[rows % len(layout.stamps)] for rows in (before, gaps, after)
        )
        values[gaps] += (time - start) / (end - start) * (values[after] - values[before])
    return gaps
