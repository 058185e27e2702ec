"""What the command prints. Names of files are text, never markup or terminal codes."""

import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


def one_line(text: object) -> str:
    """Escape line breaks and control characters, which a file's name may hold."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def print_error(message: str) -> None:
    print(f"colorvtv: error: {one_line(message)}", file=sys.stderr, flush=True)


def print_note(subject: object, note: str) -> None:
    print(one_line(f"colorvtv: note: {subject}: {note}"), file=sys.stderr, flush=True)


def print_left_out(left_out: Mapping[str, Sequence[Path]]) -> None:
    for reason, files in left_out.items():
        if files:
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            print_note(f"{files[0]}{more}", f"left out, as {reason}")


def print_warning(subject: object, sentence: str) -> None:
    print(one_line(f"colorvtv: warning: {subject}: {sentence}"), file=sys.stderr, flush=True)


def print_json(document: Any) -> None:
    print(json.dumps(_finite(document), indent=2, default=os.fspath))


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
