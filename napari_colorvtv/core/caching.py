"""Where compiled code is kept between runs, and by what it is recognized."""

import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_NAME = "napari-colorvtv"


@cache
def cache_folder() -> Path | None:
    """The first of the usual places that this user alone can write to, if there is one."""
    for folder in _places():
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if _is_own(folder.lstat()):
                # Where it may not write, `TemporaryFile` tries 2³¹ names on Windows.
                (probe := folder / f"probe.{uuid.uuid4().hex}").touch()
                probe.unlink()
                return folder
    return None


def _places() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, _NAME)
    yield Path(__file__).parents[1] / "__pycache__" / "kernels"
    with suppress(RuntimeError):  # There may be no home.
        own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        yield Path(own or Path.home() / usual, _NAME)
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else "user"
        yield Path(tempfile.gettempdir(), f"{_NAME}-{user}")


def _is_own(status: os.stat_result) -> bool:
    """What is kept is run as machine code. Windows has no such bits."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def recall(name: str) -> bytes | None:
    """What `keep` has stored, unless it is lost or damaged."""
    if (folder := cache_folder()) is not None:
        with suppress(OSError), (folder / name).open("rb") as file:
            # Whoever can write beside the folder could have swapped it since.
            if _is_own(os.fstat(file.fileno())):
                digest, content = file.read(32), file.read()
                if digest == _digest(name, content):
                    return content
    return None


def keep(name: str, content: bytes, most: int = 2000) -> None:
    """Beyond `most` files, the oldest go. A failure costs only time, so it is passed over."""
    if (folder := cache_folder()) is None:
        return
    draft = folder / f"{name}.{uuid.uuid4().hex}"
    with suppress(OSError):
        try:
            draft.touch(0o600)
            draft.write_bytes(_digest(name, content) + content)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
        if len(kept := list(folder.glob(f"*{Path(name).suffix}"))) > most:
            for old in sorted(kept, key=lambda path: path.stat().st_mtime)[: most // 2]:
                old.unlink()


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _digest_of_sources() -> str:
    package = Path(__file__).parents[1]
    sources = sorted(file for part in ("core", "solver") for file in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]


SOURCE_DIGEST = _digest_of_sources()
"""Of all that a kernel can be made of. It is taken on import: an upgrade may come before a run."""
