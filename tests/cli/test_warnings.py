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
    status, printed, (line,) = colorvtv(f"denoise a.tif {output} --noise 9 --json")
    (sentence,) = json.loads(printed)["files"][0]["warnings"]
    assert (status, line) == (0, f"colorvtv: warning: a.tif: {sentence}")
    assert "far above" in sentence
    assert read_header(output).metadata.provenance.warnings == (sentence,)


def test_tiles_tell_of_peaks_that_an_asked_type_cuts_off(colorvtv, monkeypatch):
    monkeypatch.setattr(reading, "LARGEST_LOADED", 0)
    tifffile.imwrite("a.tif", 300 * COUNTS)
    _, _, (line,) = colorvtv("denoise a.tif b.tif --weight 1 --dtype uint8")
    assert "cut off the highest peaks" in line


def test_a_sound_run_has_none(colorvtv):
    tifffile.imwrite("a.tif", COUNTS)
    assert colorvtv("denoise a.tif b.tif")[2] == []
    assert read_header("b.tif").metadata.provenance.warnings == ()
