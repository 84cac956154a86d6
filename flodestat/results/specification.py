"""A model with its data, and a finished fit of it: the records that all results read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flodestat._arguments import suggestion
from flodestat.estimation.design import Design
from flodestat.estimation.estimate import Estimate
from flodestat.estimation.fit import Settings
from flodestat.estimation.sample import Sample
from flodestat.estimation.scaling import Scaling
from flodestat.formula import Dataset, Encoder
from flodestat.inference.uncertainty import Uncertainty
from flodestat.numerics.trials import Array, Trials

_OWN_TIMES_POINTS = 101


@dataclass(frozen=True)
class Specification:
    """What is fitted, and to what.

    Attributes
    ----------
    model : str
        The name of the model's class.
    schema, dataset
        What the formula learnt from the training data, and those data.
    design : Design
        With one term for each of the schema's columns, then for `offsets` and `initial`.
    offsets : tuple of int
        The levels of `alpha_by` that add a constant of their own to the intercept.
    initial : bool
        Whether each trial's first response is a covariate.
    shrinkage : float
    """

    model: str
    schema: Encoder
    dataset: Dataset
    design: Design
    offsets: tuple[int, ...]
    initial: bool
    shrinkage: float

    @cached_property
    def trials(self) -> Trials:
        """The training trials, with a column for each term."""
        return self.with_added_columns(self.dataset)

    def with_added_columns(self, dataset: Dataset, initial: Array | None = None) -> Trials:
        """Return a dataset's trials with the columns that the model adds to the formula's."""
        trials, level = dataset.trials, level_codes(dataset)[:, None]
        added = [(level == own) * 1.0 for own in self.offsets]
        if self.initial:
            added.append(first_responses(trials) if initial is None else initial)
        return replace(trials, columns=(*trials.columns, *added))

    @cached_property
    def _columns(self) -> list[tuple[str, str]]:
        """Each column's name, and that of its term."""
        columns = [(column.name, column.term) for column in self.schema.columns]
        taken = {name for pair in columns for name in pair}
        for level in self.offsets:
            by = self.dataset.labels["alpha_by"]
            columns.append((f"offset[{by.name}={by.levels[level]}]", f"offset[{by.name}]"))
        own = "initial" if "initial" not in taken else f"initial({self.schema.response})"
        return columns + [(own, own)] * self.initial

    @cached_property
    def names(self) -> list[str]:
        """The name of each column."""
        return [name for name, _ in self._columns]

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term; a factor has several."""
        owners = [term for _, term in self._columns]
        return {term: [p for p, owner in enumerate(owners) if owner == term] for term in owners}

    @property
    def tested(self) -> list[list[int]]:
        """The sets of columns that are tested: each alone, then each factor's together."""
        alone = [[column] for column in range(len(self.names))]
        return alone + [columns for columns in self.terms.values() if len(columns) > 1]

    @property
    def level(self) -> Array:
        """Each trial's level of `alpha_by`, or zeros."""
        return level_codes(self.dataset)

    @property
    def group(self) -> Array:
        """Each trial's level of `groups`, or its own number."""
        labels = self.dataset.labels.get("groups")
        return np.arange(len(self.dataset.ids)) if labels is None else labels.codes

    @property
    def unit_name(self) -> str:
        """What the independent units are called."""
        return "groups" if "groups" in self.dataset.labels else "trials"

    @property
    def time(self) -> Array:
        """The times at which functions are reported by default."""
        grid = self.schema.grid
        return self.even_times(_OWN_TIMES_POINTS) if grid is None else grid

    def even_times(self, count: int) -> Array:
        """Return equally spaced times over the fitted range."""
        start, end = self.schema.time_range
        return np.linspace(start, end, count)

    def by_level(self, names: list[str]) -> list[str]:
        """Repeat names for each level of `alpha_by`, as in ``alpha[heavy]``."""
        labels = self.dataset.labels.get("alpha_by")
        if labels is None:
            return names
        prefix = f"{labels.name}=" if set(names) & set(self.names) else ""
        return [f"{name}[{prefix}{level}]" for level in labels.levels for name in names]

    @property
    def rate_names(self) -> list[str]:
        """The name of each rate."""
        return self.by_level(list(self.design.dynamics.names))

    @cached_property
    def parameter_names(self) -> list[str]:
        """The rates' names, then those of each term's spline coefficients."""
        names = self.rate_names
        for name, term in zip(self.names, self.design.terms, strict=True):
            names += [name + label for label in term.labels]
        return names

    def columns_of(self, term: str) -> list[int]:
        """Return the columns that a user's name for a term or a column stands for."""
        if not isinstance(term, str):
            raise TypeError(f"term must be a name, one of {self.names}, not {term!r}.")
        for name in (term, f"const({term})"):
            if name in self.names:
                return [self.names.index(name)]
            if name in self.terms:
                return self.terms[name]
        raise ValueError(
            f"The model has no term {term!r}. {suggestion(term, self.names)}"
            f"Its terms are {', '.join(map(repr, self.names))}."
        )


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`, checked."""

    method: str
    cov_type: str
    settings: Settings


@dataclass(frozen=True)
class Record:
    """A finished fit: all that is saved. `notes` are warned of; `remarks` only summarised."""

    spec: Specification
    options: Options
    scaling: Scaling
    estimate: Estimate
    uncertainty: Uncertainty
    notes: tuple[str, ...]
    remarks: tuple[str, ...]

    def sample(self) -> Sample:
        """Return the training data as the engine saw them."""
        spec = self.spec
        return Sample.build(spec.trials, spec.level, spec.group, spec.design, self.scaling)


def level_codes(dataset: Dataset) -> Array:
    """Return each trial's level of `alpha_by`, or zeros."""
    labels = dataset.labels.get("alpha_by")
    return np.zeros(len(dataset.ids), dtype=int) if labels is None else labels.codes


def first_responses(trials: Trials) -> Array:
    """Return each trial's first observed response, as a column."""
    first = np.isnan(trials.response).argmin(axis=1)
    return np.take_along_axis(trials.response, first[:, None], 1)
