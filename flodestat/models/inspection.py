"""Signs in the curves themselves that they were recorded or processed in a way that misleads."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flodestat.fitting.predictor import Predictor
from flodestat.frames.cleaning import counted, show
from flodestat.numerics.delays import picked
from flodestat.numerics.linalg import total
from flodestat.numerics.trials import Array
from flodestat.records.fit import Fit

_TURNS = {360.0: "360", 180.0: "180", 2 * math.pi: "2 * np.pi"}
_FAR = 8.0  # robust standard deviations
_SWAYING = 3.0  # fitted ones, which outliers inflate
_HARMFUL = 0.1  # the outliers' squares, as a share of the noise's
_CHUNK = 1 << 18  # values


def inspect(fit: Fit) -> list[str]:
    """Return a note on each sign that is found."""
    spec, trials = fit.spec, fit.spec.trials
    curves = {spec.encoder.response: trials.response}
    curves.update((n, x) for n, x in zip(spec.names, trials.columns, strict=True) if x.shape[1] > 1)
    wrapped = [note for name, values in curves.items() for note in _wrapping(name, values)]
    return [*(wrapped or _outliers(fit)), *_subtraction(fit)]


def _chunks(values: Array) -> Iterator[slice]:
    size = max(_CHUNK // values.shape[1], 1)
    return (slice(first, first + size) for first in range(0, len(values), size))


def _wrapping(name: str, values: Array) -> Iterator[str]:
    """Look for an angle: it fills one turn, moves in small steps, and leaps from end to end."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    for turn, spelt in _TURNS.items():
        inside = any(
            low > (edge - 0.02) * turn and high < (edge + 1.02) * turn for edge in (-0.5, 0)
        )
        if not inside or high - low < 0.85 * turn:
            continue
        edges = np.array([0.0, 1e-9, 0.25, 0.75, np.inf]) * turn
        steps = (np.abs(np.diff(values[rows])) for rows in _chunks(values))
        still, small, middling, leaps = total(np.histogram(s[s >= 0], edges)[0] for s in steps)
        if leaps > middling and small > max(still, 3 * leaps):
            yield (
                f"{name!r} leaps by nearly {turn:.4g} from one sample to the next in "
                f"{counted(leaps, 'place')}, as an angle does where it wraps around, and the fit "
                f"takes those leaps to be real. Unwrap each trial, as with "
                f"np.unwrap(values, period={spelt})."
            )


def _subtraction(fit: Fit) -> Iterator[str]:
    """Look for a first value or a mean that is the same in every trial."""
    response, first = fit.spec.trials.response, fit.spec.trials.first_responses
    advice = "that took part of the inputs' effects with it, and can bias the fit"
    remedy = "Fit the values as recorded, since each trial gets a level of its own."
    if not fit.spec.design.effects:
        remedy = "Fit the values as recorded, with random_effects=True."
    if not np.ptp(first):
        yield (
            f"All {len(first)} trials start at exactly {first[0, 0]:g}. If the first value was "
            f"subtracted, {advice}. {remedy}"
        )
    means = np.concatenate([np.nanmean(response[rows], axis=1) for rows in _chunks(response)])
    by_chance = fit.scaling.response_spread * math.sqrt(fit.estimate.scale / response.shape[1])
    if np.ptp(means) < 0.1 * by_chance * min(1.0, len(means) ** 2 / 400):
        yield (
            f"All {len(means)} trials have the same mean. If trial means were removed, {advice}. "
            f"{remedy}"
        )


def _outliers(fit: Fit) -> Iterator[str]:
    """Look for a few responses that stand out from their neighbours, enough to sway the fit."""
    spec, trials = fit.spec, fit.spec.trials
    rest = np.zeros((len(trials), spec.design.dynamics.order))
    predictor = replace(fit.predictor.without_carry_over(), start=rest)
    noise = math.sqrt(fit.estimate.scale) * fit.scaling.response_spread

    def spikes(rows: slice, by: Predictor = predictor) -> Array:
        # Not the residuals: a trial's own start and curve would absorb a spike at either end.
        return _from_neighbours(trials.response[rows] - by.take(rows).expected())

    chunks = list(_chunks(trials.response))
    some = spikes(slice(None, None, len(chunks)))
    typical = _spread(some.reshape(1, -1))[0]
    # Some times, and some trials, are just noisier than others.
    by_time = np.fmax(_spread(some.T), typical) if len(some) >= 10 else typical
    least = max(_SWAYING * noise, 0.01 * fit.scaling.response_spread)

    def far(sizes: Array) -> Array:
        return sizes > np.fmax(_FAR * np.fmax(by_time, _spread(sizes)[:, None]), least)

    if not far(some).any() and (len(chunks) == 1 or typical > 0.8 * noise):
        return  # and too little of the noise is unaccounted for to be worth reading every trial
    found: list[tuple[float, int, int]] = []
    for rows in chunks:
        sizes = some if len(chunks) == 1 else spikes(rows)
        # From rest, the decay of a trial's start is left, and across a gap it looks like a spike.
        started = spikes(rows, replace(predictor, start=None))
        trial, node = np.nonzero(far(sizes) & far(started))
        found += zip(sizes[trial, node], trial + rows.start, node, strict=True)
    if sum(size**2 for size, *_ in found) > _HARMFUL * noise**2 * fit.estimate.dof:
        worst = "; ".join(
            f"trial {show(spec.dataset.ids[i])} at time {trials.time[i % len(trials.time), j]:.4g}"
            for _, i, j in sorted(found, reverse=True)[:3]
        )
        yield (
            f"{spec.encoder.response!r} has {counted(len(found), 'outlier')}, over {_FAR:g} robust "
            f"standard deviations from the neighbouring values (the worst: {worst}). They can "
            "sway the whole fit. If they are faults, set them to NaN and they are left out."
        )


def _from_neighbours(values: Array) -> Array:
    """Return each value's distance from the median of the four nearest that are not NaN."""
    gaps = np.isnan(values)
    order = (
        np.argsort(gaps, axis=1, kind="stable") if gaps.any() else np.arange(values.shape[1])[None]
    )
    packed, place = picked(values, order), np.arange(values.shape[1])
    last = (~gaps[: len(order)]).sum(axis=1, keepdims=True) - 1
    first = np.clip(place - 2, 0, np.maximum(last - 4, 0))
    a, b, c, d = (
        picked(packed, np.minimum(first + k + (first + k >= place), last)) for k in range(4)
    )
    middle = np.maximum(np.minimum(a, b), np.minimum(c, d))
    middle += np.minimum(np.maximum(a, b), np.maximum(c, d))
    return picked(np.abs(packed - middle / 2), order.argsort(axis=1))


def _spread(sizes: Array) -> Array:
    """Return each row's robust standard deviation, from absolute residuals that may be NaN."""
    middle = (~np.isnan(sizes)).sum(axis=1, keepdims=True) // 2
    return 1.4826 * np.take_along_axis(np.sort(sizes), middle, 1)[:, 0]
