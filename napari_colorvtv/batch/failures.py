"""An error as one sentence about a file."""

import errno
from pathlib import Path

EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError)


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
