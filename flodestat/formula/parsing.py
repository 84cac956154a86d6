"""Reading a formula's text into terms and expressions. Nothing is evaluated here.

Before patsy parses a formula, each mention of a column becomes a placeholder such as ``_column0_``.
So a column can be called anything, and no other name is ever looked up as data.
"""

from __future__ import annotations

import ast
import functools
import math
import re
import symtable
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from flodestat.formula.bars import Bar, nested, without_bars
from flodestat.formula.wrappers import Wrapping, unwrap
from flodestat.frames.cleaning import not_a_column
from flodestat.numerics.trials import Array

MAX_COLUMNS = 100
_PLACEHOLDER = re.compile(r"\b_column(\d+)_\b")

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_QUOTED = rf"(?<![\w.])Q\(\s*(?P<quoted>{_STRING})\s*\)|`(?P<ticked>[^`]*)`|(?P<text>{_STRING})"

# A name can stand bare if it has none of the operators' characters and is not a number.
_BARE = re.compile(r"(?![\d.\s]+$)[\w.\x80-\U0010ffff]+(?: +[\w.\x80-\U0010ffff]+)*")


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
    wrapping : Wrapping or None
    """

    code: str
    name: str
    columns: tuple[tuple[str, str], ...]
    lookups: tuple[tuple[str, bool], ...] = ()
    constant: bool = False
    wrapping: Wrapping | None = None

    @property
    def inner(self) -> str:
        """The code that gives its values."""
        return self.code if self.wrapping is None else self.wrapping.source

    @property
    def plain(self) -> bool:
        """Whether its values are just a column's."""
        return self.inner == self.columns[0][0]

    @property
    def subject(self) -> str | None:
        """The column that it hands on as it is, as ``x``, ``const(x)`` and ``C(x, Sum)`` do."""
        passed = re.match(r"(?:(?:const|C)\()*_column\d+_(?:$|[,)])", self.inner)
        return self.columns[0][1] if passed else None


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The intercept is the empty term; `columns` go by placeholder number."""

    text: str
    response: Expression
    terms: tuple[tuple[Expression, ...], ...]
    constant_intercept: bool
    columns: tuple[str, ...]
    bars: tuple[Bar, ...]

    @property
    def factors(self) -> list[Expression]:
        """The distinct expressions on the right-hand side."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def inputs(self) -> list[str]:
        """The columns that the right-hand side uses."""
        return list(dict.fromkeys(name for factor in self.factors for _, name in factor.columns))

    @property
    def held(self) -> set[str]:
        """Those of them that keep their value between samples."""
        held = (f for f in self.factors if f.wrapping and "held" in f.wrapping.words)
        return {name for factor in held for _, name in factor.columns}

    @property
    def outputs(self) -> list[str]:
        """The columns that the response uses."""
        return [name for _, name in self.response.columns]

    def only_as_factor(self, column: str) -> bool:
        """Tell whether the right-hand side uses a column only as ``C(column)``."""
        uses = [factor for factor in self.factors if column in dict(factor.columns).values()]
        return all(use.subject == column and "C(" in use.code for use in uses)


def _most_terms(node: Any) -> int:
    """Return the number of terms to which a parse tree expands if no two are the same."""
    if len(node.args) < 2:
        return sum(map(_most_terms, node.args)) or 1
    left, right = map(_most_terms, node.args)
    if node.type == "**" and node.args[1].type in ("NUMBER", "ONE"):
        power = int(min(float(node.args[1].token.extra), left, 64))
        return sum(math.comb(left, size) for size in range(1, power + 1))
    counts = {"*": left + right + left * right, ":": left * right, "-": left}
    return counts.get(node.type, left + right)


@functools.lru_cache(maxsize=256)
def _split(code: str) -> tuple[list[list[str]], list[list[str]], str | None]:
    """Return the factors of each term on either side, and any single factor raised to a power."""
    tree = parse_formula(code)
    nodes, powered = [tree], None
    for node in nodes:
        nodes.extend(node.args)
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            powered = node.args[0].token.extra
    if (count := _most_terms(tree)) > 10 * MAX_COLUMNS:  # patsy would take long to list them
        raise OverflowError(count)
    description = patsy.ModelDesc.from_formula(tree)
    left, right = (
        [[factor.code for factor in term.factors] for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right, powered


def parse(text: str, available: Sequence[str], words: Collection[str]) -> Formula:
    """Parse a formula about these columns, taking these `wrappers.WORDS` as ours."""
    if not isinstance(text, str):
        raise TypeError(
            f'The formula must be a string such as "paw ~ biceps", not {type(text).__name__}.'
        )
    code, columns = _substitute(text, available)
    code, sides = without_bars(code)
    try:
        left, right, powered = _split(code)
        varying = [_split(f"y ~ {terms}")[1] for terms, _ in sides]
    except OverflowError as error:
        raise ValueError(
            f"The formula expands to as many as {error.args[0]:,} terms, and the limit is "
            f"{MAX_COLUMNS} columns. Cross fewer inputs: (a + b + c)**2 keeps to pairs."
        ) from None
    except Exception as error:  # patsy lets the tokenizer's errors and its own assertions through
        reason = restore(str(getattr(error, "message", "unbalanced quotes")), columns)
        raise ValueError(
            f'The formula {text!r} cannot be read ({reason}). Write it like "paw ~ biceps + '
            'triceps", and quote an unusual name as Q("EMG (mV)").'
        ) from None

    constant_intercept = ["const(1)"] in right
    if constant_intercept:
        right = [[], *(term for term in right if term not in ([], ["const(1)"]))]
    if any("const(1)" in term for term in (*left, *right)):
        raise ValueError("const(1) is a term of its own. For const(1):x, write const(x).")
    expression = functools.partial(_expression, columns=columns, available=available, words=words)
    terms = tuple(tuple(map(expression, term)) for term in right)
    responses = [expression(code) for term in left for code in term]
    if powered:
        name = restore(powered, columns)
        raise ValueError(f"In a formula, {name}**2 means just {name}. Write I({name}**2).")
    if len(responses) != 1:
        raise ValueError(
            f'The formula {text!r} must have one response before "~", as in "paw ~ biceps".'
        )
    if responses[0].wrapping:
        raise ValueError(f"{responses[0].name!r} says when an input acts. Put it after the '~'.")
    if not terms:
        raise ValueError(f"The formula {text!r} has no terms. Add an input, or keep the intercept.")
    bars = tuple(
        Bar(_grouping(factors, columns, available), _varying(own, right, columns, available))
        for own, (_, grouping) in zip(varying, sides, strict=True)
        for factors in nested(grouping)
    )
    return Formula(text, responses[0], terms, constant_intercept, columns, bars)


def _grouping(
    factors: list[str], columns: Sequence[str], available: Sequence[str]
) -> tuple[str, ...]:
    """Return the columns to the right of a bar."""
    for factor in factors:
        if re.fullmatch(r"[\w. ]+", factor) and not _PLACEHOLDER.fullmatch(factor):
            raise unknown(restore(factor, columns), available)
        if not _PLACEHOLDER.fullmatch(factor):
            raise ValueError(
                f"After '|' the formula has {restore(factor, columns)!r}, which is not a column. "
                "Name one, as in (1 | mouse), (1 | mouse/session) or (1 | mouse:session)."
            )
    return tuple(dict.fromkeys(restore(factor, columns) for factor in factors))


def _varying(
    terms: list[list[str]], fixed: list[list[str]], columns: Sequence[str], available: Sequence[str]
) -> tuple[tuple[str, bool], ...]:
    """Find each term to the left of a bar among the fixed ones."""

    def bare(term: list[str]) -> frozenset[str]:
        return frozenset(re.sub(r"^const\((.*)\)$", r"\1", factor) for factor in term)

    if not terms:
        raise ValueError("A random term has nothing before its '|'. Write it like (1 | subject).")
    names = {bare(term): restore(":".join(term), columns) for term in fixed}
    found = [("", ["const(1)"] in terms)] if [] in terms or ["const(1)"] in terms else []
    for term in (term for term in terms if term not in ([], ["const(1)"])):
        constant = any(_expression(code, columns, available).constant for code in term)
        if bare(term) not in names:
            raise ValueError(
                f"{restore(':'.join(term), columns)!r} is a random term but not a fixed one. A "
                "group's curve is its departure from the population's, so add it as a fixed term, "
                "or spell it as one of those is."
            )
        found.append((names[bare(term)], constant))
    return tuple(found)


def _substitute(formula: str, columns: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """Return the formula with placeholders, and the column that each stands for."""
    if _PLACEHOLDER.search(re.sub(_QUOTED, "", formula)):
        raise ValueError('Names like _column0_ are reserved in formulas: write Q("_column0_").')
    bare = sorted((c for c in columns if c in formula and _BARE.fullmatch(c)), key=len)
    choices = "|".join(map(re.escape, reversed(bare))) or "(?!)"
    # A bare name is not a column where it is called, is a keyword argument, or is np in np.log.
    pattern = rf"{_QUOTED}|(?<![\w.])(?!np\.\w+\()(?P<bare>{choices})(?!\w|\s*\(|\s*=(?!=))"
    found: dict[str, int] = {}

    def replace(match: re.Match[str]) -> str:
        if match["text"]:
            return match[0]
        name = match["bare"] or match["ticked"] or ""
        if match["quoted"]:
            name = match["quoted"][1:-1]
            if name not in columns:
                name = re.sub(r"""\\(["'\\])""", r"\1", name)
        if name not in columns:
            raise unknown(name, columns)
        return f"_column{found.setdefault(name, len(found))}_"

    return re.sub(pattern, replace, formula).replace("\n", " "), tuple(found)


def restore(code: str, columns: Sequence[str], quote: bool = False) -> str:
    """Put the columns' names back: plain, or with `quote` so that no two can be confused."""

    def replace(match: re.Match[str]) -> str:
        name = columns[int(match[1])]
        return (
            f"Q({name!r})" if quote and (name == "Intercept" or not name.isidentifier()) else name
        )

    return _PLACEHOLDER.sub(replace, code)


def _expression(
    code: str, columns: Sequence[str], available: Sequence[str], words: Collection[str] = ()
) -> Expression:
    """Parse one of a formula's factors, refusing Python that does not mean what was intended."""
    shown = restore(code, columns)
    used = {match[0]: columns[int(match[1])] for match in _PLACEHOLDER.finditer(code)}
    if code in used:
        return Expression(code, shown, tuple(used.items()))
    if re.fullmatch(r"\w+(\.\w+)*", code):
        raise unknown(shown, available)
    try:
        tree = ast.parse(code.strip(), mode="eval").body
        symbols = symtable.symtable(code.strip(), "formula", "eval").get_symbols()
    except SyntaxError:
        if re.fullmatch(r"[\w. ]+", code):  # patsy has spaced out the tokens of "paw.1"
            raise unknown(shown.replace(" .", "."), available) from None
        raise ValueError(
            f"The formula's {shown!r} is not a column or a Python expression. Quote an unusual "
            'name as Q("EMG (mV)"); write an interaction in const as const(x):z.'
        ) from None
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        raise ValueError(
            f"The formula has {shown!r}, but '|' has no meaning here. Add a random term by "
            "itself and in parentheses, as in y ~ x + (1 + x | subject). Trials get random effects "
            "by default, and the time column is named with `time=`."
        )
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitXor):
        raise ValueError(f"The formula has {shown!r}, but '^' is not a power. Write I(x**2).")
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    consts = [call for call in calls if getattr(call.func, "id", None) == "const"]
    for call in consts:
        if len(call.args) != 1 or isinstance(call.args[0], ast.BinOp):
            raise ValueError(
                f"In {shown!r}, const takes one variable. Write const(x) + const(z) for two "
                "coefficients, or const(I(x + z)) for arithmetic."
            )
    wrapping = unwrap(tree, words, shown)
    named = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name)]
    taken = (
        {*used, *(word for word in wrapping.words if named.count(word) == 1)} if wrapping else used
    )
    if wrapping and _PLACEHOLDER.search(f"{wrapping.delay} {wrapping.upto}"):
        raise ValueError(
            f"In {shown!r}, the delay must be one number for all trials, not a column."
        )
    free = [s.get_name() for s in symbols if not s.is_assigned() and s.get_name() not in taken]
    lookups = {name: bool(re.search(rf"(?<![\w.]){name}(\.\w+)*\(", code)) for name in free}
    if not used:
        if names := [name for name, called in lookups.items() if not called]:
            raise unknown(names[0], available)
        raise ValueError(f"The formula's {shown!r} uses no column of the data. Remove it.")
    found = tuple(used.items()), tuple(lookups.items())
    return Expression(code, shown, *found, bool(consts), wrapping)


def unknown(name: str, available: Sequence[str]) -> ValueError:
    """Return the error for a name that is neither a column nor a function."""
    return ValueError(
        f"In the formula, {not_a_column(name, available)} A formula takes no columns from "
        "outside the data, so add it to them."
    )


def reason(error: Exception) -> str:
    """Return what went wrong in an evaluation, without patsy's wrapping."""
    while isinstance(error, patsy.PatsyError) and isinstance(error.__cause__, Exception):
        error = error.__cause__
    return f"{type(error).__name__}: {getattr(error, 'message', error)}"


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
