"""Saving leaves alone what any layer reads."""

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from napari.layers import Image
from napari.layers._source import layer_source
from napari.utils.shortcuts import default_shortcuts

from napari_colorvtv.files import ImageFile, Metadata, read_image, write_image
from napari_colorvtv.widgets.io.result_bar import FLIP_KEY
from napari_colorvtv.widgets.io.writing import prepare_saving
from tests.file_makers import VOLUME, contents

STORE, MEMBER = "a.ome.zarr", "stack/1.tif"


def from_path(model, path):
    with layer_source(path=str(path)):
        model.add_image(VOLUME)


def delayed(path):
    return da.from_delayed(dask.delayed(tifffile.imread)(str(path)), VOLUME[0].shape, VOLUME.dtype)


def by_name(path):
    def read(names):
        return tifffile.imread(names[0])[None]

    names, chunks = da.from_array(np.array([str(path)] * 2), 1), (1, *VOLUME[0].shape)
    return names.map_blocks(read, chunks=chunks, new_axis=(1, 2), meta=VOLUME[:0])


WAYS = {
    "ours": (STORE, lambda model, plugin, path: model.open(path, plugin=plugin)),
    "a level, by ours": (STORE, lambda model, plugin, path: model.open(path / "0", plugin=plugin)),
    "a level, by another": (STORE, lambda model, _, path: from_path(model, path / "0")),
    "zarr": (STORE, lambda model, _, path: model.add_image(zarr.open(path / "0"))),
    "a group's array": (STORE, lambda model, _, path: model.add_image(zarr.open(path)["0"])),
    "labels": (STORE, lambda model, _, path: model.add_labels(zarr.open(path / "0"))),
    "dask": (STORE, lambda model, _, path: model.add_image(da.from_zarr(str(path), "0")[1:] * 2)),
    "xarray": (
        STORE,
        lambda model, _, path: model.add_image(xarray.DataArray(da.from_zarr(str(path), "0"))),
    ),
    "a pyramid": (
        STORE,
        lambda model, _, path: model.add_image([zarr.open(path / "0"), VOLUME[:, ::2, ::2]]),
    ),
    "a folder": (MEMBER, lambda model, _, path: from_path(model, path.parent)),
    "delayed": (MEMBER, lambda model, _, path: model.add_image(da.stack([delayed(path)] * 2))),
    "an array of names": (MEMBER, lambda model, _, path: model.add_image(by_name(path))),
    "a mapping": (MEMBER, lambda model, _, path: model.add_image(tifffile.memmap(path)[2:])),
}


@pytest.fixture
def sources(tmp_path):
    write_image(tmp_path / STORE, ImageFile(VOLUME, Metadata(axes="ZYX")))
    (tmp_path / "stack").mkdir()
    for number, plane in enumerate(VOLUME):
        tifffile.imwrite(tmp_path / "stack" / f"{number}.tif", plane)
    return tmp_path


@pytest.mark.parametrize("way", WAYS)
def test_what_another_layer_reads_is_not_replaced(model, plugin, sources, way):
    name, open_it = WAYS[way]
    open_it(model, plugin, sources / name)
    before, unrelated = contents(sources), Image(np.eye(4, dtype=np.uint8))
    with pytest.raises(ValueError, match="came from"):
        prepare_saving(sources / name, [unrelated], model.layers).write(None)
    assert contents(sources) == before
    for _ in range(2):  # Any other file may be replaced.
        prepare_saving(sources / "b.ome.zarr", [unrelated], model.layers).write(None)
    np.testing.assert_array_equal(read_image(sources / "b.ome.zarr").data, unrelated.data)


def test_naparis_menu_spares_a_member_of_a_stack(viewer, plugin, npe2pm, sources):
    with npe2pm.tmp_plugin(package="napari"):
        viewer.open(sorted((sources / "stack").iterdir()), stack=True, plugin="napari")
    with pytest.raises(OSError, match="came from"):
        viewer.add_image(np.eye(4)).save(str(sources / MEMBER), plugin=plugin)
    np.testing.assert_array_equal(tifffile.imread(sources / MEMBER), VOLUME[1])


def test_a_plain_save_stays_naparis_and_so_do_its_keys(plugin, npe2pm):
    with npe2pm.tmp_plugin(package="napari"):
        chosen = {name: npe2pm.get_writer(name, ["image"])[0] for name in ("a", "a.tif", "a.zarr")}
    assert [writer.plugin_name for writer in chosen.values()] == ["napari", "napari", plugin]
    assert FLIP_KEY not in {str(key) for keys in default_shortcuts.values() for key in keys}
