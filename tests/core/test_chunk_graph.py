import os
import subprocess
import sys

import pytest

_UNAVAILABLE = 77
PROGRAM = f"""
import dask.array as da
import numpy as np
import napari_colorvtv as cv

image = np.random.default_rng(0).random((40, 600, 3), np.float32)
try:
    lazy = da.from_array(image, (32, 200, 3))
except NotImplementedError:
    raise SystemExit({_UNAVAILABLE})
assert isinstance(lazy, da.Array) and "expr" in type(lazy).__module__
restored, whole = (cv.denoise(array, cv.ChannelTV(), weight=0.1) for array in (lazy + 0, image))
assert isinstance(restored, da.Array) and restored.numblocks[1] > 1
np.testing.assert_allclose(restored[:, 300:].compute(), whole[:, 300:], atol=0.02)
np.testing.assert_allclose(cv.compare(image + 0.1, lazy).ssim, cv.compare(image + 0.1, image).ssim)
"""


def test_with_query_planning():
    """dask reads that setting once, when it is imported."""
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    status = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, check=False
    ).returncode
    if status == _UNAVAILABLE:
        pytest.skip("this dask cannot make an array with query planning")
    assert status == 0
