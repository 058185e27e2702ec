"""What the command prints. Names of files are text, never markup or terminal codes."""

import errno
import json
import math
import os
import sys
from pathlib import Path
from typing import Any

EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError)


def one_line(text: object) -> str:
    """Escape line breaks and control characters, which a file's name may hold."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def print_error(message: str) -> None:
    print(f"colorvtv: error: {one_line(message)}", file=sys.stderr, flush=True)


def print_note(subject: object, note: str) -> None:
    print(one_line(f"colorvtv: note: {subject}: {note}"), file=sys.stderr, flush=True)


def print_json(document: Any) -> None:
    print(json.dumps(_finite(document), indent=2, default=os.fspath))


def explain(error: BaseException, subject: Path | None = None) -> str:
    """One sentence, which starts with the file that it is about if there is one."""
    if isinstance(error, OSError) and error.strerror:
        subject, text = error.filename or subject, error.strerror
    else:
        text = " ".join(str(error).split("\n"))
    if not isinstance(error, EXPECTED_ERRORS) or not text:
        text = f"{type(error).__name__}: {text}".rstrip(": ")
    return text if subject is None or text.startswith(f"{subject}: ") else f"{subject}: {text}"


def explain_write_failure(error: OSError) -> str:
    # NumPy reports a short write with no error number.
    if error.errno == errno.ENOSPC or (error.errno is None and "requested and" in str(error)):
        return "the disk is full"
    if error.errno in (errno.EEXIST, errno.ENOTDIR):
        return "a file stands where its folder should be"
    return error.strerror or str(error)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
