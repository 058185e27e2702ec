import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import napari_colorvtv
from napari_colorvtv.core import caching
from napari_colorvtv.core.compiling import kernel

PROGRAM = """
import os, sys, numpy as np
from napari_colorvtv.solver.engine import native
from napari_colorvtv.solver.engine.mixing import mixed
from napari_colorvtv.solver.methods.automatic.movie.cells import cell_sums
if sys.argv[1:]:
    os.replace(*sys.argv[1:])
traced, trace = [], native._trace
native._trace = lambda *arguments: traced.append(1) or trace(*arguments)
cell_sums(np.ones((1, 1, 8, 8), np.float32), 1)
hits = sum(cell_sums.compiled.stats.cache_hits.values())
print(int(mixed(np.full((1, 1), 3), np.full((1, 1), 2))[0, 0]), 1 - len(traced), hits)
"""


def test_kernels_are_kept_until_what_they_are_made_of_is_edited(tmp_path):
    package = tmp_path / "napari_colorvtv"
    source = Path(napari_colorvtv.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def product_and_hits(*upgrade_after_import):
        command = [sys.executable, "-c", PROGRAM, *upgrade_after_import]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert product_and_hits() == ["6", "0", "0"]
    (tracing,), edited = package.rglob("engine/tracing.py"), tmp_path / "edited"
    edited.write_text(tracing.read_text("utf-8").replace('"fmul"', '"fadd"'), "utf-8")
    assert product_and_hits(edited, tracing) == ["6", "1", "1"]
    assert product_and_hits() == ["5", "0", "0"]
    for kept in (package / "__pycache__" / "kernels").iterdir():
        kept.write_bytes(kept.read_bytes()[:-99] + bytes(99))
    assert product_and_hits() == ["5", "0", "0"]


@pytest.fixture
def places(tmp_path, monkeypatch):
    """The installation and the home cannot be written to, even by root."""
    (blocked := tmp_path / "file").touch()
    monkeypatch.setattr(caching, "__file__", str(blocked / "core" / "caching.py"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(blocked))
    monkeypatch.setattr(caching.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(caching, "cache_folder", caching.cache_folder.__wrapped__)
    return tmp_path


def test_a_read_only_installation_caches_elsewhere(places, monkeypatch):
    temporary = caching.cache_folder()
    assert temporary.parent == places
    if hasattr(os, "getuid"):
        temporary.chmod(0o777)  # Others could put machine code there.
        assert caching.cache_folder() is None
        caching.keep("a.code", b"lost")
    monkeypatch.setenv("XDG_CACHE_HOME", str(places / "home"))
    assert caching.cache_folder() == places / "home" / "napari-colorvtv"


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows has no such permissions")
def test_no_code_comes_from_where_others_can_write(places, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(places / "chosen"))
    caching.keep("a.code", b"whole")
    (kept,) = (chosen := caching.cache_folder()).iterdir()
    kept.chmod(0o666)
    assert caching.recall(kept.name) is None
    chosen.chmod(0o775)
    assert caching.cache_folder() != chosen


def test_a_full_disk_fails_no_kernel_and_leaves_nothing(places, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert kernel(lambda number: number + 1)(1) == 2
    assert not list(caching.cache_folder().iterdir())


def test_damaged_code_is_not_loaded_and_old_code_goes(places):
    for name in "abc":
        caching.keep(f"{name}.code", b"whole", most=2)
    (kept, _) = sorted(caching.cache_folder().iterdir())
    assert caching.recall(kept.name) == b"whole"
    kept.write_bytes(kept.read_bytes()[:-1])
    assert caching.recall(kept.name) is None


def test_denoising_imports_neither_numba_nor_scipys_filters():
    program = """
import sys, numpy as np, napari_colorvtv.cli
image = np.random.default_rng(0).normal(20, 20, (128, 128, 3)).clip(0, 255).astype("u1")
napari_colorvtv.denoise(image)
print(*{"numba", "scipy.ndimage", "scipy.special", "dask", "rich"} & set(sys.modules))
"""
    assert not subprocess.check_output([sys.executable, "-c", program], text=True).strip()


def test_a_second_process_traces_no_kernel_of_the_one_click_path():
    program = """
import numpy as np, napari_colorvtv
from napari_colorvtv.solver.engine import native
trace = native._trace
native._trace = lambda function, *rest: print(function.__name__) or trace(function, *rest)
napari_colorvtv.denoise(np.random.default_rng(0).normal(20, 20, (64, 64, 3)))
"""
    runs = [subprocess.check_output([sys.executable, "-c", program], text=True) for _ in range(2)]
    assert not runs[1]
