"""Formulas as text. They have Python's syntax, but are only parsed and never run."""

import ast
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fabriqp.errors import ProblemError

LONGEST_TEXT = 5_000


@contextmanager
def quoting(what: str, text: Any) -> Iterator[None]:
    """Make an error say which formula it is about."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{what}, {text!r:.100}: {error}") from None
    except RecursionError:
        raise ProblemError(f"{what}, {text!r:.100}: it is nested too deeply") from None


def parse(text: Any) -> ast.expr:
    if isinstance(text, int | float) and not isinstance(text, bool):
        return ast.Constant(text)
    if not isinstance(text, str) or len(text) > LONGEST_TEXT:
        raise ProblemError(f"this must be a text of at most {LONGEST_TEXT:,} characters")
    text = text.replace("\N{LESS-THAN OR EQUAL TO}", "<=").replace("\N{GREATER-THAN OR EQUAL TO}", ">=")
    try:
        return ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, ValueError, MemoryError) as error:
        advice = ". Write == for equality" if re.search("(?<![<>=!])=(?!=)", text) else ""
        raise ProblemError(f"this is not a formula ({getattr(error, 'msg', error)}){advice}") from None


def spelling(name: str) -> str:
    """A name as the parser spells it."""
    return unicodedata.normalize("NFKC", name)


def names_in(tree: ast.expr) -> set[str]:
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called}


def functions_in(tree: ast.expr) -> set[str]:
    return {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
