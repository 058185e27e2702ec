"""The Parameters section of a docstring, in numpydoc's form."""

import inspect
import re
import textwrap
from collections.abc import Iterable
from dataclasses import MISSING
from typing import Any, NamedTuple

_FIRST_SECTION = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_MODULES = re.compile(r"\b(?:[a-z_]\w*\.)+(?=\w)")
_ARRAY = re.compile(r"ndarray\[.*\]|NDArray\[.*\]|ndarray")


class Documented(NamedTuple):
    name: str
    annotation: Any
    default: Any
    text: str


def with_parameters(docstring: str | None, parameters: Iterable[Documented]) -> str:
    """The section goes after the prose, and before any other section."""
    prose, *sections = _FIRST_SECTION.split(inspect.cleandoc(docstring or ""), maxsplit=1)
    entries = "\n".join(map(_entry, parameters))
    own = [f"Parameters\n----------\n{entries}"] if entries else []
    return "\n\n".join([prose.rstrip(), *own, *sections]).strip()


def _entry(parameter: Documented) -> str:
    kind = _MODULES.sub("", inspect.formatannotation(parameter.annotation))
    default = "" if parameter.default is MISSING else f", default {parameter.default!r}"
    text = textwrap.fill(parameter.text, 88, initial_indent="    ", subsequent_indent="    ")
    return f"{parameter.name} : {_ARRAY.sub('array', kind)}{default}\n{text}"
