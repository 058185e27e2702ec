"""OME-Zarr as people have it: version 0.6, and zipped."""

import pickle
import shutil

import numpy as np
import pytest
import zarr

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import ImageFile, Metadata, read_image, write_image
from tests.file_makers import VOLUME, write_plate

AXES = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
SCALE = {"type": "scale", "scale": [2, 0.5, 0.5]}
SHIFT = {"type": "translation", "translation": [10, 0, -3]}
TURN = {"type": "rotation", "rotation": [[1, 0, 0], [0, 0, 1], [0, -1, 0]]}


def write_06(path, further=None):
    ends = {"input": {"path": "s0"}, "output": {"name": "physical"}}
    sequence = {"type": "sequence", "transformations": [SCALE, SHIFT], **ends}
    multiscale = {
        "coordinateSystems": [{"name": name, "axes": AXES} for name in ("stage", "physical")],
        "datasets": [{"path": "s0", "coordinateTransformations": [sequence]}],
    }
    if further:
        ends = {"input": {"name": "physical"}, "output": {"name": "stage"}}
        multiscale["coordinateTransformations"] = [further | ends]
    attributes = {"ome": {"version": "0.6", "multiscales": [multiscale]}}
    zarr.create_group(path, attributes=attributes).create_array("s0", data=VOLUME)


@pytest.mark.parametrize(
    ("further", "origin", "notes"),
    [
        (None, {"Z": 10, "X": -3}, ()),
        (SHIFT, {"Z": 20, "X": -6}, ()),
        (TURN, {"Z": 10, "X": -3}, ("its rotation transformation is not carried over",)),
    ],
)
def test_version_06(tmp_path, further, origin, notes):
    write_06(tmp_path / "a.ome.zarr", further)
    data, metadata = read_image(tmp_path / "a.ome.zarr")
    np.testing.assert_array_equal(data, VOLUME)
    assert (metadata.axes, metadata.origin, metadata.notes) == ("ZYX", origin, notes)
    assert (metadata.spacing, metadata.spacing.unit) == ((2, 0.5, 0.5), "micrometer")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("with_folder", [False, True])
def test_a_zipped_store(tmp_path, zarr_format, with_folder):
    metadata = Metadata(axes="ZYX", scale={"Z": 2.0}, native={"zarr_format": zarr_format})
    write_image(store := tmp_path / "a.ome.zarr", ImageFile(VOLUME, metadata))
    where = (tmp_path, store.name) if with_folder else (store,)
    path = tmp_path / shutil.make_archive(store, "zip", *where)
    shutil.rmtree(store)
    data, found = read_image(path)
    assert (found.axes, found.scale) == ("ZYX", {"Z": 2})
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data)), VOLUME)  # As for a worker.

    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(FileError, match="cut short"):
        read_image(path)


def test_a_field_by_its_path_or_its_number(tmp_path):
    write_plate(plate := tmp_path / "a.zarr", {"A/1/0": VOLUME[0], "B/1/0": VOLUME[1]})
    for path in (plate, tmp_path / shutil.make_archive(plate, "zip", plate)):
        np.testing.assert_array_equal(read_image(path / "B/1/0").data, VOLUME[1])
        np.testing.assert_array_equal(read_image(path, series=1).data, VOLUME[1])
        assert "2 images" in read_image(path).metadata.notes[0]


@pytest.mark.parametrize("inner", ["B/1/0", "a.zarr/B/1/0"])
def test_a_field_of_a_zipped_folder(tmp_path, inner):
    write_plate(plate := tmp_path / "a.zarr", {"A/1/0": VOLUME[0], "B/1/0": VOLUME[1]})
    path = tmp_path / shutil.make_archive(plate, "zip", tmp_path, plate.name)
    np.testing.assert_array_equal(read_image(path / inner).data, VOLUME[1])
