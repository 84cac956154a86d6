"""The calls that say when an input acts: ``lag``, ``held`` and ``direct``."""

from __future__ import annotations

import ast
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

WORDS = ("lag", "held", "direct")
_USAGE = {"lag": "lag(x), lag(x, 0.05) or lag(x, upto=0.2)"}


@dataclass(frozen=True)
class Wrapping:
    """What those calls say about one input.

    Attributes
    ----------
    source : str
        The input that they wrap.
    words : frozenset of str
    delay, upto : optional
        The arguments of ``lag``: as code when parsed, and then as values.
    """

    source: str
    words: frozenset[str]
    delay: Any = None
    upto: Any = None


def unwrap(tree: ast.expr, words: Collection[str], shown: str) -> Wrapping | None:
    """Peel the calls to `words` off an expression, along with any to ``const`` among them."""
    found: set[str] = set()
    arguments: dict[str, str] = {}
    while isinstance(tree, ast.Call) and (word := _called(tree)) in (*words, "const"):
        given = dict(zip(("delay", ""), tree.args[1:], strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in tree.keywords}
        allowed = len(tree.args) + len(tree.keywords) <= 1 + (word == "lag")
        if not (tree.args and allowed and set(given) <= {"delay", "upto"}) or word in found:
            usage = _USAGE.get(word, f"{word}(x)")
            raise ValueError(f"The formula's {shown!r} cannot be read. Write {usage}, once.")
        arguments |= {name: ast.unparse(value) for name, value in given.items()}
        tree = tree.args[0]
        found.add(word)
    if inside := next((_called(node) for node in ast.walk(tree) if _called(node) in words), None):
        raise ValueError(
            f"In {shown!r}, {inside}() says when a whole term acts, so it must go outside other "
            f"calls, as in {inside}(np.log(x))."
        )
    found.discard("const")
    if found and isinstance(tree, ast.BinOp):
        word = min(found)
        raise ValueError(
            f"In {shown!r}, {word} takes one variable. Write {word}(x) + {word}(z) for two terms, "
            f"or {word}(I(x + z)) for arithmetic."
        )
    return Wrapping(ast.unparse(tree), frozenset(found), **arguments) if found else None


def _called(node: ast.AST) -> str:
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
