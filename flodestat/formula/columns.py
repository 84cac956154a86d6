"""Evaluating a formula on trials: the response and the design's columns."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flodestat.formula.names import restore
from flodestat.formula.parsing import (
    Expression,
    Formula,
    Kind,
    Marked,
    Product,
    compile_expression,
    expand,
    reason,
)
from flodestat.formula.variables import Sample, Variable, match_levels
from flodestat.frames.cleaning import factorize, listing, show
from flodestat.frames.layout import check_size
from flodestat.numerics.trials import Array

MAX_COLUMNS = 100

Evaluator = Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Column:
    """A column of the design.

    Attributes
    ----------
    name : str
        Its plain, unique name, such as ``load[T.heavy]``.
    term : str
        The name that the columns of one term share, such as ``load``.
    constant : bool
        Whether its coefficient is constant in time.
    """

    name: str
    term: str
    constant: bool


@dataclass(frozen=True)
class Design:
    """A formula with all that it has learnt from the training data."""

    formula: Formula
    evaluators: Mapping[Expression, Evaluator]
    kinds: Mapping[Expression, Kind]
    products: tuple[Product, ...]

    def apply(self, sample: Sample) -> tuple[Array, tuple[Array, ...]]:
        """Return the response and the design's columns for new trials."""
        values = {}
        for factor, kind in self.kinds.items():
            cells = _Cells.of(factor, sample, sample.inputs)
            found, result = cells.evaluate(self.evaluators.get(factor))
            if (found.levels is None, found.width) != (kind.levels is None, kind.width):
                raise ValueError(
                    f"{factor.name!r} gives another kind of value on the new data than it did in "
                    "the fit. Compute it as a column of both tables."
                )
            if kind.levels is not None:
                fitted = pd.Index(kind.levels, tupleize_cols=False)
                new = pd.Index(found.levels, tupleize_cols=False)
                result = [match_levels(result[0], new, fitted, factor.name, cells.describe)]
            values[factor] = result
        response = _response(self.formula, self.evaluators.get(self.formula.response), sample)
        return response, _multiply(self, values, sample)

    def columns(self) -> tuple[Column, ...]:
        """Describe the design's columns."""
        formula = self.formula
        intercept = "const(1)" if formula.constant_intercept else "Intercept"
        for quote in (False, True):  # a column named "x:z" is quoted only beside the term x:z
            columns = tuple(
                Column(
                    restore(product.name, formula.columns, quote),
                    restore(":".join(f.code for f in product.term), formula.columns, quote),
                    any(factor.constant for factor in product.term),
                )
                if product.term
                else Column(intercept, intercept, formula.constant_intercept)
                for product in self.products
            )
            if len({column.name for column in columns}) == len(columns):
                break
        return columns


def learn(
    formula: Formula, functions: Mapping[str, Any], sample: Sample
) -> tuple[Design, Array, tuple[Array, ...]]:
    """Fit a formula's transforms and factors; return them, the response and the columns."""
    evaluators, kinds, values = {}, {}, {}
    if not formula.response.plain:
        cells = _Cells.of(formula.response, sample, sample.outputs, sample.observed())
        evaluators[formula.response] = cells.compile(functions)
        cells.evaluate(evaluators[formula.response], training=True)
    response = _response(formula, evaluators.get(formula.response), sample)
    for factor in formula.factors:
        cells = _Cells.of(factor, sample, sample.inputs)
        if not factor.plain:
            evaluators[factor] = cells.compile(functions)
        kinds[factor], values[factor] = cells.evaluate(evaluators.get(factor), training=True)
        levels = kinds[factor].levels
        if levels is not None and len(levels) < 2:
            raise ValueError(
                f"{factor.name!r} has only the level {listing(levels)} in the trials that can be "
                "used, so it has no effect to estimate. Remove it from the formula."
            )
    # The fewest columns that each term can have, known before any contrast matrix is built.
    fewest = {
        term: math.prod(
            kind.width if kind.levels is None else len(kind.levels) - 1
            for kind in map(kinds.__getitem__, term)
        )
        for term in formula.terms
    }
    widest = ":".join(factor.name for factor in max(fewest, key=fewest.__getitem__))
    check_width(sum(fewest.values()), widest)
    design = Design(formula, evaluators, kinds, tuple(expand(formula, kinds)))
    check_width(len(design.products), widest)
    return design, response, _multiply(design, values, sample)


def check_width(count: int, widest: str) -> None:
    """Refuse a design with too many columns, naming its widest term if there is one."""
    if count > MAX_COLUMNS:
        culprit = f" Its widest term is {widest!r}." if widest else ""
        raise ValueError(
            f"The design has {count:,} or more columns, and the limit is {MAX_COLUMNS}.{culprit} "
            "Merge levels or drop terms; a label such as the subject belongs in `groups=`, and "
            "numbers should not be stored as categories."
        )


def _response(formula: Formula, evaluator: Evaluator | None, sample: Sample) -> Array:
    if evaluator is None and sample.outputs:
        return sample.outputs[formula.outputs[0]].values
    response = np.full(sample.shape, np.nan)
    if sample.outputs and (observed := sample.observed()).any():
        cells = _Cells.of(formula.response, sample, sample.outputs, observed)
        kind, values = cells.evaluate(evaluator)
        if kind.levels is not None or kind.width != 1:
            raise ValueError(
                f"The response {formula.response.name!r} must be one column of numbers. "
                "Fit one numeric response at a time."
            )
        response[observed] = values[0]
    return response


def _multiply(
    design: Design, values: Mapping[Expression, list[Array]], sample: Sample
) -> tuple[Array, ...]:
    varying = {factor for factor, arrays in values.items() if arrays[0].shape[1] > 1}
    curves = sum(any(part in varying for part, _ in p.parts) for p in design.products)
    check_size(*sample.shape, max(curves, 1))
    columns = []
    for product in design.products:
        parts = [
            values[factor][pick] if isinstance(pick, int) else pick[values[factor][0]]
            for factor, pick in product.parts
        ]
        with np.errstate(all="ignore"):
            column = functools.reduce(np.multiply, parts or [np.ones((sample.shape[0], 1))])
        if len(parts) > 1 and not np.isfinite(column).all():
            name = restore(product.name, design.formula.columns)
            raise ValueError(f"{name!r} is too large to compute. Rescale its variables.")
        flat = (column[0] == column[0, 0]).all() and (column == column[:, :1]).all()
        columns.append(np.ascontiguousarray(column[:, :1]) if flat else column)
    return tuple(columns)


@dataclass(frozen=True)
class _Cells:
    """Where an expression is evaluated: once a trial, at every node, or at the nodes in `mask`."""

    expression: Expression
    sample: Sample
    variables: Mapping[str, Variable]
    shape: tuple[int, int]
    mask: Array | None

    @classmethod
    def of(
        cls,
        expression: Expression,
        sample: Sample,
        variables: Mapping[str, Variable],
        mask: Array | None = None,
    ) -> _Cells:
        width = max(variables[name].values.shape[1] for _, name in expression.columns)
        return cls(expression, sample, variables, (sample.shape[0], width), mask)

    def describe(self, cell: int) -> str:
        cell = cell if self.mask is None else int(np.flatnonzero(self.mask)[cell])
        trial, node = divmod(cell, self.shape[1])
        return self.sample.describe(trial, node if self.shape[1] > 1 else None)

    def data(self, shape: tuple[int, int], mask: Array | None) -> dict[str, pd.Series]:
        data = {}
        for placeholder, name in self.expression.columns:
            variable = self.variables[name]
            spread = np.broadcast_to(variable.values, shape)
            values: Any = spread.flatten() if mask is None else spread[mask]
            if variable.levels is not None and name == self.expression.subject:
                values = pd.Categorical.from_codes(values.astype(int), variable.levels)
            elif variable.levels is not None:
                values = variable.levels.take(values.astype(int))
            data[placeholder] = pd.Series(values, name=name, copy=False)
        return data

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Turn whatever the user's code raises into an error that names the expression."""
        try:
            with np.errstate(all="ignore"):
                yield
        except MemoryError:
            raise
        except Exception as error:
            text = reason(error)
            for placeholder, name in self.expression.columns:
                text = text.replace(placeholder, name)
            raise ValueError(
                f"The formula's {self.expression.name!r} cannot be evaluated ({text}). "
                "Correct it, or compute it as a column of the data."
            ) from error

    def compile(self, functions: Mapping[str, Any]) -> Evaluator:
        def rows() -> dict[str, pd.Series]:
            return self.data(
                self.sample.shape, self.sample.rows() if self.mask is None else self.mask
            )

        with self.reporting():
            return compile_expression(self.expression, functions, rows)

    def evaluate(
        self, evaluator: Evaluator | None, training: bool = False
    ) -> tuple[Kind, list[Array]]:
        """Return what the expression gives: its numeric columns, or its codes."""
        if evaluator is None:
            variable = self.variables[self.expression.name]
            if variable.levels is None:
                return Kind(), [variable.values]
            return Kind(levels=tuple(variable.levels)), [variable.values.astype(int)]
        data = self.data(self.shape, self.mask)
        count = len(next(iter(data.values())))
        if training:  # a wide basis shows its width on one row, before it fills the memory
            probe = _try_rows(evaluator, data, np.array([0]))
            check_width(0 if probe is None else probe.size, self.expression.name)
        with self.reporting():
            result = evaluator({key: column.copy(deep=False) for key, column in data.items()})
            kind, values = _interpret(result, count)
        wrong = values < 0 if kind.levels is not None else ~np.isfinite(values)
        if wrong.any():
            fault = "is not a finite number" if kind.levels is None else "has none of its levels"
            raise ValueError(
                f"{self.expression.name!r} {fault} in "
                f"{self.describe(int(np.argmax(wrong.any(axis=1))))}. "
                "Change the transform, or set the value that causes this to NaN."
            )
        if training:
            self.check_row_wise(evaluator, data, kind, values)
        shape = self.shape if self.mask is None else (count,)
        return kind, [np.array(column).reshape(shape) for column in values.T]

    def check_row_wise(
        self, evaluator: Evaluator, data: Mapping[str, pd.Series], kind: Kind, values: Array
    ) -> None:
        """Refuse an expression whose value on a row depends on the other rows."""
        scattered = np.linspace(len(values) - 1, 0, min(len(values), 23)).astype(int)
        extremes = ([values[:, 0].argmin()], [values[:, 0].argmax()])
        scale = max(values.max(), -values.min())
        for rows in (scattered, *map(np.array, extremes)):
            probe = _try_rows(evaluator, data, rows)
            if probe is None or probe.shape != values[rows].shape:
                same = False
            elif kind.levels is not None:
                same = probe[:, 0].tolist() == [kind.levels[code] for code in values[rows, 0]]
            else:
                same = np.allclose(probe.astype(float), values[rows], rtol=0, atol=1e-9 * scale)
            if not same:
                raise ValueError(
                    f"The value of {self.expression.name!r} on one row depends on the other rows, "
                    "so it would mean something else on new data. Use center() or standardize(), "
                    "which remember the training data, or compute it as a column beforehand."
                )


def _try_rows(evaluator: Evaluator, data: Mapping[str, pd.Series], rows: Array) -> Array | None:
    """Return an expression's values on a few rows alone, or None if it fails on them."""
    subset = {key: column.iloc[rows].reset_index(drop=True) for key, column in data.items()}
    try:
        with np.errstate(all="ignore"):
            result = evaluator(subset)
        result = result.data if isinstance(result, Marked) else result
        return np.asarray(result, dtype=object).reshape(len(rows), -1)
    except Exception:
        return None


def _interpret(result: Any, count: int) -> tuple[Kind, Array]:
    """Return an expression's result as a matrix of numbers, or as one column of codes."""
    marked = result if isinstance(result, Marked) else None
    result = marked.data if marked else result
    if np.ndim(result) not in (1, 2) or len(result) != count:
        raise ValueError(f"it must give a value for each row, but has shape {np.shape(result)}")
    if np.ndim(result) == 2:
        return Kind(np.shape(result)[1]), np.asarray(result, dtype=float)
    column = pd.Series(result, copy=False).infer_objects()
    if column.dtype.kind == "c":
        raise ValueError("it gives complex numbers")
    if not marked and column.dtype.kind in "fiu":
        return Kind(), column.to_numpy(dtype=float, na_value=np.nan)[:, None]
    codes, levels = factorize(column)
    if marked and marked.levels is not None:
        listed = pd.Index(list(marked.levels), tupleize_cols=False)
        positions = listed.get_indexer(levels)
        if (positions < 0).any():
            raise ValueError(f"`levels` lacks {show(levels[int(np.argmin(positions))])}")
        codes, levels = np.append(positions, -1)[codes], listed
    return Kind(1, tuple(levels), marked.contrast if marked else None), codes[:, None]
