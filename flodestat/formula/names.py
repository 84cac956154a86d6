"""The names in a formula: which are columns, which are functions, and which are mistakes.

Before a formula is parsed, each mention of a column becomes a placeholder such as ``_column0_``.
So a column can be called anything, and no other name is ever looked up as data.
"""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Collection, Mapping, Sequence
from types import ModuleType
from typing import Any

from flodestat.frames.cleaning import not_a_column

PLACEHOLDER = re.compile(r"\b_column(\d+)_\b")

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_QUOTED = rf"(?<![\w.])Q\(\s*(?P<quoted>{_STRING})\s*\)|`(?P<ticked>[^`]*)`|(?P<text>{_STRING})"

# A name can stand bare if it has none of the operators' characters and is not a number.
_BARE = re.compile(r"(?![\d.\s]+$)[\w.\x80-\U0010ffff]+(?: +[\w.\x80-\U0010ffff]+)*")


def substitute(formula: str, columns: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """Return the formula with placeholders, and the column that each stands for."""
    if PLACEHOLDER.search(re.sub(_QUOTED, "", formula)):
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
            raise ValueError(f"In the formula, {not_a_column(name, columns)}")
        return f"_column{found.setdefault(name, len(found))}_"

    return re.sub(pattern, replace, formula).replace("\n", " "), tuple(found)


def restore(code: str, columns: Sequence[str], quote: bool = False) -> str:
    """Put the columns' names back: plain, or with `quote` so that no two can be confused."""

    def replace(match: re.Match[str]) -> str:
        name = columns[int(match[1])]
        return (
            f"Q({name!r})" if quote and (name == "Intercept" or not name.isidentifier()) else name
        )

    return PLACEHOLDER.sub(replace, code)


def free_names(tree: ast.AST) -> dict[str, bool]:
    """Return the names that an expression looks up, columns aside, and whether each is called."""
    nodes = list(ast.walk(tree))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    called = set()
    for node in nodes:
        if isinstance(node, ast.Call):
            root = node.func
            while isinstance(root, ast.Attribute):
                root = root.value
            called.add(getattr(root, "id", None))
    return {
        node.id: node.id in called
        for node in nodes
        if isinstance(node, ast.Name)
        and node.id not in bound
        and not PLACEHOLDER.fullmatch(node.id)
    }


def pick_functions(
    names: Mapping[str, bool],
    scope: Mapping[str, Any],
    provided: Collection[str],
    columns: Sequence[str],
) -> dict[str, Any]:
    """Take from `scope` the functions and modules among `names`, and refuse unknown names."""
    functions = {}
    for name, called in names.items():
        value = scope.get(name)
        if callable(value) or isinstance(value, ModuleType):
            functions[name] = value
        elif name in provided or callable(getattr(builtins, name, None)):
            continue
        elif called and name not in scope:
            raise ValueError(
                f"The formula calls {name!r}, which is not defined here. Define or import it "
                "first; numpy's functions are always there, as in np.log(x)."
            )
        else:
            aside = " A formula takes no variables from outside the data: add it as a column, "
            aside += "or write its value in."
            raise ValueError(
                f"In the formula, {not_a_column(name, columns)}{aside if name in scope else ''}"
            )
    return functions


def check_expression(code: str, columns: Sequence[str], available: Sequence[str]) -> ast.expr:
    """Parse one of a formula's factors, refusing Python that does not mean what was intended."""
    shown = restore(code, columns)
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        if re.fullmatch(r"[\w. ]+", code):
            name = shown.replace(" .", ".")  # patsy has spaced out the tokens of "paw.1"
            raise ValueError(f"In the formula, {not_a_column(name, available)}") from None
        raise ValueError(
            f"The formula's {shown!r} is not a column or a Python expression. Quote an unusual "
            'name as Q("EMG (mV)"); write an interaction in const as const(x):z.'
        ) from None
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        raise ValueError(
            f"The formula has {shown!r}, but '|' has no meaning here. Trials get random effects "
            "by default; name a grouping such as the subject with `groups=`, and the time column "
            "with `time=`."
        )
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitXor):
        raise ValueError(f"The formula has {shown!r}, but '^' is not a power. Write I(x**2).")
    if re.fullmatch(r"\w+(\.\w+)+", code):
        raise ValueError(f"In the formula, {not_a_column(shown, available)}")
    for call in const_calls(tree):
        if len(call.args) != 1 or isinstance(call.args[0], ast.BinOp):
            raise ValueError(
                f"In {shown!r}, const takes one variable. Write const(x) + const(z) for two "
                "coefficients, or const(I(x + z)) for arithmetic."
            )
    if not PLACEHOLDER.search(code):
        unknown = [name for name, called in free_names(tree).items() if not called]
        if unknown:
            raise ValueError(
                f"In the formula, {not_a_column(unknown[0], available)} "
                "A formula takes no variables from outside the data."
            )
        raise ValueError(f"The formula's {shown!r} uses no column of the data. Remove it.")
    return tree


def const_calls(tree: ast.AST) -> list[ast.Call]:
    """Return an expression's calls of ``const``."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call for call in calls if getattr(call.func, "id", None) == "const"]
