"""Layers whose pixels lie on a dask cluster."""

import dask.array as da
import numpy as np
import pytest

import napari_colorvtv as cv
from napari_colorvtv.widgets.compare import CompareWidget
from napari_colorvtv.widgets.compare.widget import DIFFERENCE
from napari_colorvtv.widgets.restore.by_method import ChannelWidget

distributed = pytest.importorskip("distributed")


@pytest.fixture
def persist():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.Client(processes=False, protocol="tcp://", n_workers=1, **options):
        yield lambda image: da.from_array(image, (32, 32, 3)).persist()


def test_one_is_restored_and_compared(persist, viewer, dock, finish, qtbot, errors, noisy):
    viewer.add_image(persist(noisy), contrast_limits=(0, 255))
    (widget := dock(ChannelWidget)).run()
    finish(widget)
    assert not errors
    restored = np.asarray(viewer.layers[-1].data)
    np.testing.assert_allclose(restored, cv.denoise(noisy, cv.ChannelTV()).astype(int), atol=1)

    comparing = dock(CompareWidget)
    comparing.view.value = DIFFERENCE
    qtbot.waitUntil(lambda: not comparing.busy, timeout=60_000)
    comparing.run()
    qtbot.waitUntil(lambda: not comparing.busy, timeout=60_000)
    assert not errors
    removed = np.sqrt(np.mean((restored.astype(float) - noisy) ** 2))
    assert comparing.figures.values[0][0] == pytest.approx(removed)
