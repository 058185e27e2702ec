"""Damaged files end in one line or in pixels. benchmarks/damage.py has more, under a cap."""

import tracemalloc

import numpy as np
import pytest
import tifffile

from napari_colorvtv.files import FileError, read_image
from tests import vendor_makers as make
from tests.damage import small_files, write_damaged

SUFFIXES = ".czi", ".nd2", ".lif", ".oib", ".lsm", ".dv", ".mrc", ".ics", ".ims", ".zarr", ".zip"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return {path.suffix: path for path in small_files(tmp_path_factory.mktemp("sound"))}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_is_named_in_little_memory(sound, suffix, tmp_path):
    path, refused = tmp_path / f"a{suffix}", []
    np.asarray(read_image(sound[suffix]).data)
    tracemalloc.start()
    try:
        for seed in range(30):
            write_damaged(sound[suffix], path, seed)
            try:
                np.asarray(read_image(path).data)
            except FileError as error:
                refused.append(str(error))
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    assert len(refused) >= 8  # The cuts.
    assert all(line.startswith(f"{path}: ") and "\n" not in line for line in refused)


def test_an_oib_whose_sectors_run_in_a_circle_is_refused(sound, tmp_path):
    circle = np.arange(128, dtype="<u4").tobytes()  # Each sector is followed by itself.
    (path := tmp_path / "a.oib").write_bytes(sound[".oib"].read_bytes()[:-512] + circle)
    with pytest.raises(FileError, match=r"run in a circle|cyclic sector chain"):
        read_image(path)


def test_a_czi_whose_directory_counts_a_billion_axes_is_refused(sound, tmp_path):
    content = bytearray(sound[".czi"].read_bytes())
    at = content.rindex(b"DV") + 28
    content[at : at + 4] = np.int32(10**9).tobytes()
    (path := tmp_path / "a.czi").write_bytes(content)
    with pytest.raises(FileError, match="directory of blocks is broken"):
        read_image(path)


def test_a_czi_whose_directory_misplaces_a_block_is_refused(tmp_path):
    blocks = [make.czi_block(make.PLANE), make.czi_block(make.PLANE, X=78)]
    content = make.write_czi(path := tmp_path / "a.czi", blocks).read_bytes()
    assert read_image(path).data.shape == (12, 94)
    path.write_bytes(np.int32(10**7).tobytes().join(content.rsplit(np.int32(78).tobytes(), 1)))
    with pytest.raises(FileError, match="contradicts"):
        read_image(path)


def test_an_nd2_whose_metadata_claim_a_terabyte_is_refused(sound, tmp_path):
    content = bytearray(sound[".nd2"].read_bytes())
    at = content.index(b"ImageAttributesLV!")
    content[at - 8 : at] = np.int64(10**12).tobytes()
    (path := tmp_path / "a.nd2").write_bytes(content)
    with pytest.raises(FileError, match="beyond its end"):
        read_image(path)


def test_a_tiff_that_has_lost_its_height_is_refused(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", make.numbered(2), imagej=True)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["ImageLength"].overwrite(0)
    with pytest.raises(FileError, match="has no pixels"):
        read_image(path)
