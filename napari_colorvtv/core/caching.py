"""Where compiled code is kept between runs, and by what it is recognized."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_NAME = "napari-colorvtv"


@cache
def cache_folder() -> Path | None:
    """The first of the usual places that can be written to, if any can."""
    for folder, is_in_shared in _places():
        with suppress(OSError):
            folder.mkdir(0o700 if is_in_shared else 0o777, parents=True, exist_ok=True)
            if not is_in_shared or _is_private(folder):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _places() -> Iterator[tuple[Path, bool]]:
    """Each with whether other users can write beside it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, _NAME), False
    yield Path(__file__).parents[1] / "__pycache__" / "kernels", False
    with suppress(RuntimeError):  # There may be no home.
        own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        yield Path(own or Path.home() / usual, _NAME), False
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else "user"
        yield Path(tempfile.gettempdir(), f"{_NAME}-{user}"), True


def _is_private(folder: Path) -> bool:
    """What it holds is run as machine code. Windows gives each user a temporary folder."""
    status = folder.lstat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o77)


def recall(name: str) -> bytes | None:
    """What `keep` has stored, unless it is lost or damaged."""
    if (folder := cache_folder()) is not None:
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    return None


def keep(name: str, content: bytes, most: int = 2000) -> None:
    """Beyond `most` files, the oldest go. A failure costs only time, so it is passed over."""
    if (folder := cache_folder()) is not None:
        with suppress(OSError):
            draft = folder / f"{name}.{os.getpid()}"
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(folder / name)
            if len(kept := list(folder.glob(f"*{Path(name).suffix}"))) > most:
                for old in sorted(kept, key=lambda path: path.stat().st_mtime)[: most // 2]:
                    old.unlink()


def _digest_of_sources() -> str:
    package = Path(__file__).parents[1]
    sources = sorted(file for part in ("core", "solver") for file in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]


SOURCE_DIGEST = _digest_of_sources()
"""Of all that a kernel can be made of. It is taken on import: an upgrade may come before a run."""
