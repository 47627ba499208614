"""Show the keywords behind a function's ``**options`` in its signature and its docstring."""

from __future__ import annotations

import ast
import inspect
import textwrap
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from bulkfit.api import keywords

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The entry that ends a decorated function's Parameters section, and is replaced by the options.
_PLACEHOLDER = "\n**options\n"


def expand_options(keywords_class: type) -> Callable[[_Function], _Function]:
    """Return a decorator that shows `help()` the options of a TypedDict from `keywords`.

    The decorator replaces ``**options`` by one keyword for each option, both in the function's
    `__signature__` and in its docstring. The function is not wrapped, so calls cost no more.
    """

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *named, last = signature.parameters.values()
        assert last.kind is inspect.Parameter.VAR_KEYWORD, "the last parameter must be **options"
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            for name in keywords_class.__annotations__
        ]
        # This sets `function.__signature__`, an attribute that type checkers do not know.
        vars(function)["__signature__"] = signature.replace(parameters=[*named, *added])
        if function.__doc__:  # `python -OO` strips docstrings
            function.__doc__ = _expand_docstring(function.__doc__, keywords_class)
        return function

    return decorate


def _expand_docstring(docstring: str, keywords_class: type) -> str:
    """Replace the ``**options`` entry of a numpy-style docstring by an entry for each option."""
    before, placeholder, rest = inspect.cleandoc(docstring).partition(_PLACEHOLDER)
    assert placeholder, "the docstring's Parameters must end with an entry for **options"
    _, _, after = rest.partition("\n\n")
    return f"{before}\n{_format_entries(keywords_class)}\n\n{after}"


@cache
def _format_entries(keywords_class: type) -> str:
    """Return the entries of a numpy-style Parameters section, one for each field of a class."""
    descriptions = _read_descriptions().get(keywords_class.__name__, {})
    lines = []
    for name, annotation in keywords_class.__annotations__.items():
        lines.append(f"{name} : {_describe_type(annotation)}, optional")
        if name in descriptions:
            lines.append(textwrap.indent(descriptions[name], "    "))
    return "\n".join(lines)


@cache
def _read_descriptions() -> dict[str, dict[str, str]]:
    """Return the description of each option, by the name of its class and then by its own name.

    A description is the string that follows a field. Editors show such strings, but Python
    discards them, so they are read from the source. Without the source, the result is empty.
    """
    try:
        module = ast.parse(inspect.getsource(keywords))
    except OSError:
        return {}
    classes: dict[str, dict[str, str]] = {}
    for node in module.body:
        if not isinstance(node, ast.ClassDef):
            continue
        descriptions = classes[node.name] = {}
        for base in node.bases:
            descriptions |= classes.get(ast.unparse(base), {})
        for statements in pairwise(node.body):
            # Match a field, `name: type`, that is followed by a string: its description.
            match statements:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    descriptions[name] = inspect.cleandoc(text)
    return classes


def _describe_type(annotation: Any) -> str:
    """Format a type as numpy's docstrings do, such as ``int or {"auto"}``. None is left out."""
    origin, members = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return " or ".join(_describe_type(member) for member in members if member is not NoneType)
    if origin is Literal:
        return "{" + ", ".join(f'"{choice}"' for choice in members) + "}"
    if origin is Sequence:
        # A Sequence ends a union, and repeats the members before it: "str or int or list of these".
        return "list of these"
    return "object" if annotation is Any else str(annotation.__name__)
