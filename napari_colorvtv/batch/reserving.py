"""Keeps two runs, in any processes, from working on the same outputs at once.

A run lists its outputs in a hidden file in the folder around them, and holds a lock beside that.
The system lifts the lock when the process ends, so a run that was killed reserves nothing.
"""

import os
import random
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from napari_colorvtv.batch.finding import real

_PREFIX = ".colorvtv-run-"
_ATTEMPTS, _LONGEST_PAUSE = 5, 0.1
"""Two runs that start together both step back, for a random time in seconds."""


@contextmanager
def reserved(outputs: Collection[Path]) -> Iterator[None]:
    """Raises if a run that is still going has reserved any of them."""
    targets = {real(path.parent) / path.name for path in outputs}
    for _ in range(_ATTEMPTS):
        with ExitStack() as stack:
            own = None
            # The jobs report a folder that cannot be used. Some file systems have no locks.
            with suppress(OSError, NotImplementedError):
                own = stack.enter_context(_listed(targets)) if targets else None
            if (taken := _taken(targets, own)) is None:
                yield
                return
        time.sleep(random.uniform(0, _LONGEST_PAUSE))
    raise ValueError(
        f"another run is at work on {taken}; wait until it ends, or choose another folder"
    )


@contextmanager
def _listed(targets: Collection[Path]) -> Iterator[Path]:
    from filelock import FileLock  # It imports asyncio, which is slow.

    folder = Path(os.path.commonpath([target.parent for target in targets]))
    listing = folder / f"{_PREFIX}{uuid.uuid4().hex}.list"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(listing.with_suffix(".lock"), timeout=0, mode=0o666, thread_local=False):
            # Relative, since another machine may have the folder under another path.
            listing.write_bytes(b"\0".join(_name(target, folder) for target in targets))
            yield listing
    finally:
        _remove(listing)


def _taken(targets: Collection[Path], own: Path | None) -> Path | None:
    for folder in {parent for target in targets for parent in target.parents}:
        for listing in _listings(folder) - {own}:
            with suppress(OSError):  # Its run may just have ended.
                names = set(listing.read_bytes().split(b"\0")) if _is_held(listing) else set()
                for target in targets:
                    if folder in target.parents and _name(target, folder) in names:
                        return target
    return None


def _listings(folder: Path) -> set[Path]:
    with suppress(OSError):
        return set(folder.glob(f"{_PREFIX}*.list"))
    return set()


def _is_held(listing: Path) -> bool:
    """One that is not is removed."""
    from filelock import FileLock, Timeout

    try:
        with FileLock(listing.with_suffix(".lock"), timeout=0):
            pass
    except Timeout:
        return True
    _remove(listing)
    return False


def _remove(listing: Path) -> None:
    for path in listing, listing.with_suffix(".lock"):
        with suppress(OSError):
            path.unlink()


def _name(target: Path, folder: Path) -> bytes:
    return os.fsencode(target.relative_to(folder).as_posix().casefold())
