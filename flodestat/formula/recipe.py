"""Keeping what a formula has learnt, in a form that can be pickled and saved.

A transform's state and a user's function cannot be stored safely, but the raw training columns
can. A copy that has lost its `Design` learns it again when it first meets new data, and checks
that the result reproduces the fit's columns.
"""

from __future__ import annotations

import contextlib
import importlib
import pickle
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from flodestat.formula.columns import Design, learn
from flodestat.formula.parsing import parse
from flodestat.formula.variables import Sample
from flodestat.numerics.trials import Array, Trials


class Recipe:
    """A formula with its training sample and the arrays that it gave, named by `names`."""

    def __init__(
        self,
        formula: str,
        mentioned: tuple[str, ...],
        sample: Sample,
        trials: Trials,
        names: tuple[str, ...],
        functions: Mapping[str, Any],
        design: Design | None = None,
    ) -> None:
        self.formula, self.mentioned = formula, mentioned
        self.sample, self.trials, self.names = sample, trials, names
        self._functions, self._design = dict(functions), design
        self._packed: dict[str, str | bytes] = {}

    def apply(self, sample: Sample, scope: Mapping[str, Any]) -> Trials:
        """Evaluate the formula on new trials; `scope` supplies functions that were not kept."""
        if self._design is None:
            self._design = self._relearn(scope)
        response, columns = self._design.apply(sample)
        ordered = in_order(self._design, columns, self.names)
        return Trials(sample.time, response, ordered, sample.length)

    def _relearn(self, scope: Mapping[str, Any]) -> Design:
        formula = parse(self.formula, self.mentioned)
        known = {**scope, **self._unpack(), **self._functions}
        functions = formula.functions(known, self.mentioned)
        design, response, columns = learn(formula, functions, self.sample)
        changed = set(self.names) ^ {column.name for column in design.columns()}
        if not changed:
            pairs = zip(
                (formula.response.name, *self.names),
                (response, *in_order(design, columns, self.names)),
                (self.trials.response, *self.trials.columns),
                strict=True,
            )
            changed = {name for name, new, old in pairs if not _same(new, old)}
        if changed:
            raise ValueError(
                f"The formula no longer gives the values of {min(changed)!r} that the model was "
                "fitted to: a function that it calls has changed. Restore the function, or refit."
            )
        self._functions = functions
        return design

    def _unpack(self) -> dict[str, Any]:
        functions = {}
        for name, packed in self._packed.items():
            with contextlib.suppress(Exception):  # it may not exist in this process
                if isinstance(packed, str):
                    functions[name] = importlib.import_module(packed)
                else:
                    functions[name] = pickle.loads(packed)
        return functions

    def __getstate__(self) -> dict[str, Any]:
        # Each function is packed apart, so that one that cannot be pickled, or cannot be found
        # again, stops prediction on new data and nothing else.
        packed = dict(self._packed)
        for name, value in self._functions.items():
            with contextlib.suppress(Exception):
                module = isinstance(value, ModuleType)
                packed[name] = value.__name__ if module else pickle.dumps(value)
        return {**self.__dict__, "_functions": {}, "_design": None, "_packed": packed}

    def __deepcopy__(self, memo: dict[int, Any]) -> Recipe:
        return self  # nothing that can be seen from outside ever changes


def in_order(
    design: Design, columns: tuple[Array, ...], names: tuple[str, ...]
) -> tuple[Array, ...]:
    """Return a design's columns in the order of `names`."""
    by_name = {
        column.name: values for column, values in zip(design.columns(), columns, strict=True)
    }
    return tuple(by_name[name] for name in names)


def _same(new: Array, old: Array) -> bool:
    """Compare to within what another machine's arithmetic could change."""
    if new is old:
        return True
    return np.allclose(new, old, rtol=0, atol=1e-9 * np.nanmax(np.abs(old)), equal_nan=True)
