import json

import numpy as np
import pytest
import tifffile

from napari_colorvtv.files import read_header
from napari_colorvtv.files.tiff import reading
from tests.measures import portrait

COUNTS = np.random.default_rng(0).poisson(0.6 * portrait(128)[..., 0]).astype(np.uint16)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("output", ["b.tif", "b.ome.tif", "b.ome.zarr", "b.png"])
def test_a_warning_is_printed_listed_and_kept(colorvtv, monkeypatch, lazy, output):
    if lazy:
        monkeypatch.setattr(reading, "LARGEST_LOADED", 0)
    tifffile.imwrite("a.tif", COUNTS)
    status, printed, (line,) = colorvtv(f"denoise a.tif {output} --json")
    (sentence,) = json.loads(printed)["files"][0]["warnings"]
    assert (status, line) == (0, f"colorvtv: warning: a.tif: {sentence}")
    assert "float32" in sentence
    assert read_header(output).metadata.provenance.warnings == (sentence,)


def test_tiles_tell_of_rounding_that_no_sample_foretold(colorvtv, monkeypatch):
    monkeypatch.setattr(reading, "LARGEST_LOADED", 0)
    tifffile.imwrite("a.tif", COUNTS)
    _, _, (line,) = colorvtv("denoise a.tif b.tif --weight 1")
    assert "float32" in line


def test_a_sound_run_has_none(colorvtv):
    tifffile.imwrite("a.tif", COUNTS)
    assert colorvtv("denoise a.tif b.tif --dtype float32")[2] == []
    assert read_header("b.tif").metadata.provenance.warnings == ()
