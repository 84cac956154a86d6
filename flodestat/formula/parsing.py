"""Formulas: parsing, stateful transforms and the coding of factors. The one user of patsy.

patsy never sees the whole table. It parses the formula, evaluates single expressions, and chooses
contrasts from a one-row stand-in. `flodestat.formula.columns` multiplies the columns out, so that what
is constant within a trial is stored once a trial.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from patsy.parse_formula import parse_formula

from flodestat.formula import names
from flodestat.numerics.trials import Array


@dataclass(frozen=True)
class Expression:
    """One factor of a term, or the response.

    Attributes
    ----------
    code, name : str
        As Python with placeholders for columns, and as the user reads it.
    columns : tuple of (str, str)
        The placeholder and the name of each column that it uses.
    lookups : tuple of (str, bool)
        Its other names, and whether each is called.
    constant : bool
        Whether it calls ``const``.
    """

    code: str
    name: str
    columns: tuple[tuple[str, str], ...]
    lookups: tuple[tuple[str, bool], ...] = ()
    constant: bool = False

    @property
    def plain(self) -> bool:
        """Whether it is just a column."""
        return self.code == self.columns[0][0]

    @property
    def subject(self) -> str | None:
        """The column that it hands on as it is, as ``x``, ``const(x)`` and ``C(x, Sum)`` do."""
        passed = re.match(r"(?:(?:const|C)\()*_column\d+_(?:$|[,)])", self.code)
        return self.columns[0][1] if passed else None


Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The intercept is the empty term; `columns` go by placeholder number."""

    text: str
    response: Expression
    terms: tuple[Term, ...]
    constant_intercept: bool
    columns: tuple[str, ...]

    @property
    def factors(self) -> list[Expression]:
        """The distinct expressions on the right-hand side."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def inputs(self) -> list[str]:
        """The columns that the right-hand side uses."""
        return list(dict.fromkeys(name for factor in self.factors for _, name in factor.columns))

    @property
    def outputs(self) -> list[str]:
        """The columns that the response uses."""
        return [name for _, name in self.response.columns]

    def only_as_factor(self, column: str) -> bool:
        """Tell whether the right-hand side uses a column only as ``C(column)``."""
        uses = [factor for factor in self.factors if column in dict(factor.columns).values()]
        return all(use.subject == column and "C(" in use.code for use in uses)

    def functions(self, scope: Mapping[str, Any], available: Sequence[str]) -> dict[str, Any]:
        """Return the functions and modules that the formula takes from the caller's scope."""
        wanted = {
            name: called
            for expression in (self.response, *self.factors)
            for name, called in expression.lookups
            if name not in _OWN
        }
        return names.pick_functions(wanted, scope, patsy.builtins.__all__, available)


@dataclass(frozen=True)
class Marked:
    """Values that ``C`` has marked as categories, with the user's choice of coding."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _mark(data: Any, contrast: Any = None, levels: Any = None) -> Marked:
    return Marked(data.data if isinstance(data, Marked) else data, contrast, levels)


def _unchanged(values: Any) -> Any:
    return values


# The caller's scope cannot replace these.
_OWN = {"np": np, "C": _mark, "I": _unchanged, "const": _unchanged}


@functools.lru_cache(maxsize=256)
def _split(code: str) -> tuple[list[list[str]], list[list[str]], str | None]:
    """Return the factors of each term on either side, and any single factor raised to a power."""
    tree = parse_formula(code)
    nodes, powered = [tree], None
    for node in nodes:
        nodes.extend(node.args)
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            powered = node.args[0].token.extra
    description = patsy.ModelDesc.from_formula(tree)
    left, right = (
        [[factor.code for factor in term.factors] for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right, powered


def parse(text: str, available: Sequence[str]) -> Formula:
    """Parse a formula about a table with the given columns. Nothing is evaluated."""
    if not isinstance(text, str):
        raise TypeError(
            f'The formula must be a string such as "paw ~ biceps", not {type(text).__name__}.'
        )
    code, columns = names.substitute(text, available)
    try:
        left, right, powered = _split(code)
    except Exception as error:  # patsy lets the tokenizer's errors and its own assertions through
        reason = names.restore(str(getattr(error, "message", "unbalanced quotes")), columns)
        raise ValueError(
            f'The formula {text!r} cannot be read ({reason}). Write it like "paw ~ biceps + '
            'triceps", and quote an unusual name as Q("EMG (mV)").'
        ) from None

    def expression(code: str) -> Expression:
        used = {m[0]: columns[int(m[1])] for m in names.PLACEHOLDER.finditer(code)}
        if code in used:
            return Expression(code, used[code], tuple(used.items()))
        tree = names.check_expression(code, columns, available)
        return Expression(
            code,
            names.restore(code, columns),
            tuple(used.items()),
            tuple(names.free_names(tree).items()),
            bool(names.const_calls(tree)),
        )

    constant_intercept = ["const(1)"] in right
    if constant_intercept:
        right = [[], *(term for term in right if term not in ([], ["const(1)"]))]
    if any("const(1)" in term for term in (*left, *right)):
        raise ValueError("const(1) is a term of its own. For const(1):x, write const(x).")
    terms = tuple(tuple(map(expression, term)) for term in right)
    responses = [expression(code) for term in left for code in term]
    if powered:
        name = names.restore(powered, columns)
        raise ValueError(f"In a formula, {name}**2 means just {name}. Write I({name}**2).")
    if len(responses) != 1:
        raise ValueError(
            f'The formula {text!r} must have one response before "~", as in "paw ~ biceps".'
        )
    if not terms:
        raise ValueError(f"The formula {text!r} has no terms. Add an input, or keep the intercept.")
    return Formula(text, responses[0], terms, constant_intercept, columns)


def compile_expression(
    expression: Expression, functions: Mapping[str, Any], rows: Callable[[], Mapping[str, Any]]
) -> Callable[[Mapping[str, Any]], Any]:
    """Return a function that evaluates an expression; `center` and its kin learn from `rows()`."""
    factor = patsy.EvalFactor(expression.code)
    state: dict[str, Any] = {}
    passes = factor.memorize_passes_needed(state, patsy.EvalEnvironment([_OWN, dict(functions)]))
    data = rows() if passes else {}
    for number in range(passes):
        factor.memorize_chunk(state, number, data)
        factor.memorize_finish(state, number)
    return functools.partial(factor.eval, state)


def reason(error: Exception) -> str:
    """Return what went wrong in an evaluation, without patsy's wrapping."""
    while isinstance(error, patsy.PatsyError) and isinstance(error.__cause__, Exception):
        error = error.__cause__
    return f"{type(error).__name__}: {getattr(error, 'message', error)}"


@dataclass(frozen=True)
class Kind:
    """What an expression gives: `width` columns of numbers, or one of `levels`."""

    width: int = 1
    levels: tuple[Any, ...] | None = None
    contrast: Any = None


@dataclass(frozen=True)
class Product:
    """A design column: a product over some of its term's factors.

    Each part is a factor and either the number of one of its columns or a weight for each level.
    The name has placeholders.
    """

    name: str
    term: Term
    parts: tuple[tuple[Expression, int | Array], ...]


class _StandIn:
    """A factor in patsy's protocol, with one row of the right kind."""

    origin = None

    def __init__(self, expression: Expression, kind: Kind) -> None:
        self.expression, self.kind = expression, kind

    def name(self) -> str:
        return self.expression.code

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.kind.levels is None:
            return np.zeros((1, self.kind.width))
        return patsy.builtins.C([], self.kind.contrast, list(self.kind.levels))


def expand(formula: Formula, kinds: Mapping[Expression, Kind]) -> list[Product]:
    """Return the design's columns, named, ordered and coded as patsy would."""
    if all(kind.levels is None and kind.width == 1 for kind in kinds.values()):
        return [
            Product(":".join(f.code for f in term), term, tuple((f, 0) for f in term))
            for term in formula.terms
        ]
    stand_ins = {factor: _StandIn(factor, kind) for factor, kind in kinds.items()}
    terms = [patsy.Term([stand_ins[factor] for factor in term]) for term in formula.terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except Exception as error:  # a contrast may be the user's own code
        raise ValueError(
            f"The factors of {formula.text!r} cannot be coded "
            f"({names.restore(reason(error), formula.columns)}). Check the arguments of C."
        ) from None
    products: list[Product] = []
    for term, subterms in info.term_codings.items():
        whole = tuple(factor.expression for factor in term.factors)
        for subterm in subterms:
            choices = []
            for factor in subterm.factors:
                contrast = subterm.contrast_matrices.get(factor)
                picks = range(factor.kind.width) if contrast is None else contrast.matrix.T
                choices.append([(factor.expression, pick) for pick in picks])
            # The leftmost factor varies fastest.
            for parts in itertools.product(*reversed(choices)):
                name = info.column_names[len(products)] if whole else ""
                products.append(Product(name, whole, parts[::-1]))
    return products


def linear_constraint(names: Sequence[str], restrictions: Any) -> tuple[Array, Array]:
    """Return R and q of ``R params = q`` from a string, a matrix or a pair, as statsmodels does."""
    try:
        found = patsy.DesignInfo(list(names)).linear_constraint(restrictions)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot read the restrictions: {reason(error)}\nWrite them with the names in "
            f"`params`, as in '{names[0]} = 0', or pass a matrix of {len(names)} columns."
        ) from error
    return found.coefs, found.constants.ravel()
