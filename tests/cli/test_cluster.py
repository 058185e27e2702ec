"""--scheduler, on a cluster of two processes on loopback."""

import _thread
import logging
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile

from napari_colorvtv import ChannelTV, OpponentTV, compare, deblur, denoise, inpaint
from napari_colorvtv.batch import computing
from napari_colorvtv.files import read_image, write_image
from napari_colorvtv.files.tiff import reading as tiff_reading
from napari_colorvtv.widgets.layers.lazy import compute_ahead, typical_peak
from tests.movies import across, counted, still
from tests.stacks import CONFOCAL, VOXEL, record, threads

distributed = pytest.importorskip("distributed")
FAST = "--method opponent --weight 4"
PATIENCE = 120


@contextmanager
def bounded():
    """Interrupts what takes too long, as Ctrl-C would, so that a stuck cluster fails one test."""
    finished, expired = threading.Event(), threading.Event()

    def watch():
        while not finished.wait(15 if expired.is_set() else PATIENCE):  # Cleaning up may hang too.
            expired.set()
            _thread.interrupt_main()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except KeyboardInterrupt:
        if not expired.is_set():
            raise
    finally:
        finished.set()
    assert not expired.is_set(), f"no end within {PATIENCE} s"


@pytest.fixture
def colorvtv(colorvtv):
    return bounded()(colorvtv)


@pytest.fixture(autouse=True)
def quiet_scheduler(monkeypatch):
    """It logs a dict when results are lost with a worker.

    napari's pytest plugin turns that dict into a tuple of arguments, which no longer fit the
    message, and pytest's handler raises the error inside the scheduler.
    """
    monkeypatch.setattr(logging.getLogger("distributed.scheduler"), "disabled", True)


@pytest.fixture(scope="module")
def client():
    stack = ExitStack()
    try:
        with bounded():
            cluster = distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=50,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        yield client
    finally:
        with bounded():
            stack.close()


def test_workers_take_whole_files(colorvtv, noisy, client):
    tifffile.imwrite("flipped.tif", noisy[::-1])
    Path("bad.tif").touch()
    _, _, local = colorvtv(f"denoise *.tif here {FAST}")
    status, _, lines = colorvtv(f"denoise *.tif there {FAST} --scheduler", client.scheduler.address)
    assert status == 1
    assert sorted(lines) == sorted(local)
    (line,) = (line for line in lines if "warning:" not in line)
    assert "bad.tif: it is empty" in line
    for name in ("noisy.tif", "flipped.tif"):
        assert Path("there", name).read_bytes() == Path("here", name).read_bytes()


def test_workers_read_the_tiles_of_a_large_tiff(colorvtv, noisy, client, monkeypatch):
    monkeypatch.setattr(tiff_reading, "LARGEST_LOADED", 0)
    tifffile.imwrite("a.tif", wide := np.tile(noisy, (1, 15, 1)), compression="zlib", tile=(32, 32))
    assert colorvtv(f"denoise a.tif b.tif {FAST} --scheduler", client.scheduler.address).status == 0
    expected = denoise(da.from_array(wide), OpponentTV(), weight=4).compute()
    np.testing.assert_array_equal(tifffile.imread("b.tif"), expected)


@pytest.mark.parametrize("kill", [False, True])
def test_tiles_give_the_same_output_also_when_a_worker_dies(colorvtv, noisy, client, kill):
    write_image("a.zarr", read_image("noisy.tif")._replace(data=np.tile(noisy, (40, 32, 1))))
    colorvtv(f"denoise a.zarr here.zarr {FAST}")
    with bounded():
        victim = psutil.Process(next(iter(client.run(os.getpid).values())))
    written_at_kill, finished = [], threading.Event()

    def kill_midway():
        while not finished.is_set():
            if len(chunks := list(Path().glob(".*.partial/draft/0/c/*/*/*"))) >= 4:
                victim.kill()
                return written_at_kill.append(len(chunks))
            time.sleep(0.005)
        return None

    killer = threading.Thread(target=kill_midway if kill else None, daemon=True)
    killer.start()
    try:
        ran = colorvtv(f"denoise a.zarr there.zarr {FAST} --scheduler", client.scheduler.address)
    finally:
        finished.set()
        killer.join(PATIENCE)
    client.wait_for_workers(2, timeout=PATIENCE)  # Closing a cluster amid a restart can stall.

    assert ran.status == 0
    here, there = (
        {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}
        for root in (Path("here.zarr"), Path("there.zarr"))
    )
    assert here == there
    if kill:
        assert written_at_kill[0] < len(list(Path("there.zarr").glob("0/c/*/*/*")))


@bounded()
def test_workers_deconvolve_a_stack_in_tiles(client):
    image = da.from_array(record(threads((8, 40, 400)))[0], 64)
    lazy = deblur(image, CONFOCAL, axes="ZYX", spacing=VOXEL)
    assert lazy.npartitions > 1
    np.testing.assert_array_equal(client.compute(lazy).result(), lazy.compute(scheduler="sync"))


def test_an_array_that_is_persisted_on_the_cluster(noisy, client):
    local = da.from_array(noisy, (40, 30, 3))
    held, view = client.persist(local), (slice(0, 9), slice(0, 9), slice(0, 3))
    assert compare(held, noisy[::-1]) == compare(local, noisy[::-1])
    assert typical_peak(held, view) == typical_peak(noisy, view)
    restored = compute_ahead(denoise(held, ChannelTV()), view, lambda progress: None)
    expected = denoise(local, ChannelTV()).compute()
    np.testing.assert_array_equal(client.compute(restored).result(), expected)
    filled = inpaint(client.persist(da.where(local > 250, np.nan, local)), "nan", ChannelTV())
    assert np.isfinite(client.compute(filled).result()).all()


def test_a_listener_that_says_nothing_is_no_scheduler(colorvtv, noisy, monkeypatch):
    monkeypatch.setattr(computing, "_CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        status, _, (line,) = colorvtv("denoise noisy.tif out.tif --scheduler", address)
    assert status == 2
    assert "no dask scheduler answers" in line


def test_a_scheduler_that_goes_away_gives_a_line_for_each_file(noisy, tmp_path):
    write_image(tmp_path / "a.zarr", read_image(tmp_path / "noisy.tif"))
    line = f"-m napari_colorvtv denoise noisy.tif a.zarr out {FAST} --scheduler"
    with bounded(), ExitStack() as stack:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
        with distributed.LocalCluster(n_workers=0, **options) as cluster:
            command = [sys.executable, *line.split(), cluster.scheduler_address]
            process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            assert "no workers" in process.stderr.readline()
        errors = process.communicate()[1].splitlines()
    assert process.returncode == 1
    assert ["the scheduler was lost" in line for line in errors] == [True, True]


def test_a_long_movie_is_streamed_to_the_same_result_here_and_on_the_cluster(colorvtv, client):
    movie = (100 + 8 * counted(still(50, 24))).astype(np.uint16)
    tifffile.imwrite("movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    assert "Neighboring" not in colorvtv("denoise movie.tif apart.tif --no-across-time --json").out
    for name, where in ("here", ""), ("there", f" --scheduler {client.scheduler.address}"):
        assert colorvtv(f"denoise movie.tif {name}.tif{where}").status == 0
        np.testing.assert_array_equal(tifffile.imread(f"{name}.tif"), across(movie))
