"""Predictions for new trials, and fitted curves for the training ones."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from flodestat._arguments import choice
from flodestat.estimation import trajectories
from flodestat.estimation.design import Design
from flodestat.estimation.estimate import Estimate
from flodestat.estimation.sample import Batch, batches
from flodestat.estimation.scaling import Scaling
from flodestat.estimation.terms import Grid, Surface
from flodestat.formula import Dataset
from flodestat.numerics.threads import single_threaded
from flodestat.numerics.trials import Array, Trials
from flodestat.results.specification import Record, Specification, level_codes


@dataclass(frozen=True)
class Curves:
    """Evaluates a fit on trials, a batch at a time, in the user's units.

    `start` holds each trial's state at its first node; if it is None, trials start from their
    first responses.
    """

    design: Design
    scaling: Scaling
    estimate: Estimate
    trials: Trials
    level: Array
    start: Array | None = None

    def position(self) -> Array:
        """Return the predicted response."""
        return self._as_response(self._map(lambda *batch: self._forecast(*batch).position))

    def velocity(self) -> Array:
        """Return the predicted derivative."""
        unit = self.scaling.forcing_unit(1)
        return self._map(lambda *batch: self._forecast(*batch).velocity) * unit

    def variances(self, covariance: Array) -> Array:
        """Return the variance of the predicted mean and of responses about it, on a last axis."""

        def both(batch: Batch, start: Array | None) -> Array:
            pair = trajectories.forecast_variances(
                self.design, self.estimate, batch, start, covariance
            )
            return np.stack(pair, axis=-1)

        return self._map(both) * self.scaling.response_spread**2

    def simulated(self, rng: np.random.Generator) -> Array:
        """Return predictions with new trial effects and noise."""
        deviation = np.sqrt(self.estimate.scale)
        sizes = deviation / np.sqrt(self.estimate.precision(self.design))
        effects = rng.standard_normal((len(self.trials), len(sizes))) * sizes

        def draw(batch: Batch, start: Array | None) -> Array:
            path = self._forecast(batch, start)
            return trajectories.with_effects(path, effects[batch.unit]).position

        noise = deviation * rng.standard_normal(self.trials.response.shape)
        return self._as_response(self._map(draw) + noise)

    def fitted(self) -> Array:
        """Return the fit with trial effects and estimated initial states."""
        return self._as_response(self._map(lambda batch, _: self._hindsight(batch)[0].position))

    def initial_states(self) -> Array:
        """Return each trial's estimated state at its first node."""
        states = self._map(lambda batch, _: self._hindsight(batch)[0].states[:, 0])
        states *= self.scaling.state_units(self.design.dynamics.order)
        states[:, :1] += self.scaling.response_centre
        return states

    def effects(self, time: Array) -> Array:
        """Return each trial's effect at the given times."""
        shapes = self.design.effects.shapes(Grid(self.scaling.time(time)[None]))[:, 0]
        unit = self.scaling.forcing_unit(self.design.dynamics.order)
        return self._map(lambda batch, _: self._hindsight(batch)[1]) @ (shapes * unit)

    def _forecast(self, batch: Batch, start: Array | None) -> trajectories.Path:
        return trajectories.forecast(self.design, self.estimate, batch, start)

    def _hindsight(self, batch: Batch) -> tuple[trajectories.Path, Array]:
        return trajectories.hindsight(self.design, self.estimate, batch)

    def _as_response(self, values: Array) -> Array:
        values *= self.scaling.response_spread
        values += self.scaling.response_centre
        return values

    def _map(self, function: Callable[[Batch, Array | None], Array]) -> Array:
        result = np.empty(0)
        with single_threaded():
            for rows, batch in batches(self.trials, self.level, self.design, self.scaling):
                part = function(batch, None if self.start is None else self.start[rows])
                if not len(result):
                    result = np.empty((len(self.trials), *part.shape[1:]))
                result[rows] = part
        return result


def training_curves(record: Record) -> Curves:
    """Return the fit applied to its own trials."""
    spec = record.spec
    return Curves(spec.design, record.scaling, record.estimate, spec.trials, spec.level)


def new_curves(
    record: Record, data: Any, initial: Any, scope: Mapping[str, Any]
) -> tuple[Curves, Dataset]:
    """Return the fit applied to `data`, or to the training trials if that is None."""
    spec, scaling, design = record.spec, record.scaling, record.spec.design
    dataset = spec.dataset
    if data is not None:
        labels = [name for name in spec.dataset.labels if name == "alpha_by"]
        dataset = spec.schema.build(data, labels=labels, scope=scope)
    order, start = design.dynamics.order, None
    needed = order or int(spec.initial)
    if initial is None:
        _require_responses(dataset, needed, spec.schema.response)
    elif not needed:
        raise ValueError(
            f"This {spec.model} model does not use initial values. Leave `initial` out, or build "
            "the model with initial=True."
        )
    given = None if initial is None else _initial_states(initial, dataset, needed)
    trials = spec.with_added_columns(dataset, given)
    if dataset is not spec.dataset:
        notes = (*dataset.notes, *_late_starts(spec, dataset.trials, initial is None))
        dataset = replace(dataset, notes=notes)
    if given is not None and order:
        start = (given - scaling.response_centre * np.eye(order)[0]) / scaling.state_units(order)
    if start is not None or not order:  # no response is read, so all trials count as complete
        trials = replace(trials, response=np.broadcast_to(0.0, trials.response.shape))
    return Curves(design, scaling, record.estimate, trials, level_codes(dataset), start), dataset


def predicted(record: Record, curves: Curves, dataset: Dataset, which: str) -> pd.Series:
    """Return positions or velocities, aligned with the rows of the data."""
    spec = record.spec
    if choice("which", which, ("position", "velocity")) == "position":
        values = curves.position()
    elif spec.design.dynamics.order:
        values = curves.velocity()
    else:
        raise ValueError(f"{spec.model} has no equation for the velocity. Use Flode for that.")
    notes = [] if dataset is spec.dataset else list(dataset.notes)
    if lost := int(np.isnan(values).any(axis=1).sum()):
        notes.append(
            f"In {lost} trial(s) the first response comes too late to tell what went before, so "
            "the earliest predictions are NaN. Pass `initial` to predict them."
        )
    if notes:
        warnings.warn(" ".join(notes), EstimationWarning, stacklevel=3)
    return dataset.to_rows(values, name=spec.schema.response)


def _late_starts(spec: Specification, trials: Trials, reads_response: bool) -> list[str]:
    """Describe new trials that begin later than any training trial, where that matters."""

    def begins(one: Trials, responding: bool) -> Array:
        time = np.broadcast_to(one.time, one.response.shape)
        return time[np.arange(len(one)), np.isnan(one.response).argmin(axis=1) * responding]

    concerns = {}
    if any(isinstance(term, Surface) for term in spec.design.terms):
        concerns[False] = "their earlier inputs are taken to be at the mean"
    if spec.initial and reads_response:
        concerns[True] = "a later response stands in for the initial value"
    notes = []
    for responding, effect in concerns.items():
        latest = begins(spec.trials, responding).max() + 1.5 * spec.schema.step
        if late := int((begins(trials, responding) > latest).sum()):
            notes.append(f"{late} trial(s) begin later than any that was fitted, so {effect}.")
    return notes


def _require_responses(dataset: Dataset, needed: int, response: str) -> None:
    short = (~np.isnan(dataset.trials.response)).sum(axis=1) < needed
    if short.any():
        raise ValueError(
            f"A prediction starts from a trial's first {needed} observed value(s) of "
            f"{response!r}, which trial {dataset.ids[short].tolist()[0]!r} lacks "
            f"({short.sum()} of {len(short)} trials do). Include them in the data, or pass "
            "`initial`."
        )


def _initial_states(initial: Any, dataset: Dataset, width: int) -> Array:
    """Read `initial` as (trials, width): one state for all, one each, or a table by trial."""
    ids = dataset.ids
    if isinstance(initial, Mapping):
        initial = pd.DataFrame([np.ravel(state) for state in initial.values()], list(initial))
    if isinstance(initial, pd.Series | pd.DataFrame):
        initial = dataset.by_trial("initial", initial)
        if {"position", "velocity"} == set(getattr(initial, "columns", ())):
            initial = initial[["position", "velocity"]]
        initial = pd.DataFrame(initial)
    state = "a number" if width == 1 else "a pair (position, velocity)"
    remedy = f"Pass {state} for all trials, or one for each of the {len(ids)} trials."
    try:
        values = np.asarray(initial, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`initial` must hold numbers. {remedy}") from error
    if width == 1 and values.ndim < 2:
        values = values.reshape(-1, 1)
    if values.shape not in {(width,), (1, width), (len(ids), width)}:
        raise ValueError(f"`initial` has the shape {np.shape(initial)}. {remedy}")
    if not np.isfinite(values).all():
        raise ValueError(f"`initial` has missing or infinite values. {remedy}")
    return np.broadcast_to(values, (len(ids), width))
