"""What is written is checked with other readers, and with a round trip."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile
import yaozarrs
import zarr
from PIL import Image, ImageCms

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import (
    Channel,
    ImageFile,
    Metadata,
    Provenance,
    read_image,
    tiff,
    write_image,
    writing,
)

RNG = np.random.default_rng(0)
PROVENANCE = Provenance("1.2.3", 'version = 1\ntask = "denoise" # σ\n', "abc")
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
HYPERSTACK = ImageFile(
    RNG.integers(0, 4096, (2, 2, 3, 20, 30), np.uint16),
    Metadata(
        axes="TCZYX",
        scale={"T": 2.0, "Z": 0.5, "Y": 0.125, "X": 0.125},
        units={"T": "second", **dict.fromkeys("ZYX", "micrometer")},
        channels=(
            Channel("<α> & {β}", (0, 255, 0), (10.0, 3000.0)),
            Channel("DAPI", (255, 0, 255), (0.0, 500.0)),
        ),
        provenance=PROVENANCE,
    ),
)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr"])
def test_a_hyperstack_keeps_its_metadata(tmp_path, name, lazy):
    data, metadata = HYPERSTACK
    source = da.from_array(data, (1, 2, 2, (3, 17), 16)) if lazy else data
    write_image(tmp_path / name, ImageFile(source, metadata))
    found, described = read_image(tmp_path / name)
    order = [described.axes.index(axis) for axis in metadata.axes]
    np.testing.assert_array_equal(np.asarray(found).transpose(order), data, strict=True)
    for field in ("scale", "units", "channels", "provenance"):
        assert getattr(described, field) == getattr(metadata, field)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_imagej_file_keeps_every_entry(tmp_path):
    entries = {"axes": "ZCYX", "unit": "\\u00B5m", "spacing": 0.3, "mode": "color", "Info": "é\n2"}
    entries |= {"Ranges": (1.0, 2.0, 3.0, 4.0), "Labels": list("abcdef"), "xorigin": 5}
    data = np.zeros((3, 2, 8, 9), np.float32)
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(7.5, 3), metadata=entries)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "a.tif") as a, tifffile.TiffFile(tmp_path / "b.tif") as b:
        assert b.imagej_metadata == a.imagej_metadata
        assert b.pages[0].resolution == a.pages[0].resolution


def test_a_script_s_own_description_is_understood_and_kept(tmp_path):
    entries = {"axes": "ZYX", "spacing": 0.5, "unit": "um", "dose": [1, 2]}
    data = np.zeros((5, 8, 9), np.int64)
    tifffile.imwrite(
        tmp_path / "a.tif", data, resolution=(8, 8), resolutionunit=1, metadata=entries
    )
    write_image(tmp_path / "b.tif", image := read_image(tmp_path / "a.tif"))
    assert image.metadata.spacing == (0.5, 0.125, 0.125)
    with tifffile.TiffFile(tmp_path / "a.tif") as a, tifffile.TiffFile(tmp_path / "b.tif") as b:
        assert b.shaped_metadata == a.shaped_metadata
        assert b.pages[0].resolution == a.pages[0].resolution


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
def test_big_endian_pixels(tmp_path, name):
    data = np.arange(600, dtype=">u2").reshape(20, 30)
    write_image(tmp_path / name, ImageFile(data, Metadata(axes="YX")))
    np.testing.assert_array_equal(np.asarray(read_image(tmp_path / name).data), data)


def test_ome_positions_stay_separate_images(tmp_path):
    data = RNG.integers(0, 255, (2, 2, 8, 9), np.uint8)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for index, position in enumerate(data):
            entries = {"axes": "CYX", "Name": f"well {index}", "Plane": {"DeltaT": [index, 7]}}
            file.write(position, metadata=entries | {"Channel": {"Fluor": ["GFP", "Cy5"]}})
    image = read_image(tmp_path / "a.ome.tif")
    assert image.metadata.axes == "RCYX"
    write_image(tmp_path / "b.ome.tif", image)
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as file:
        np.testing.assert_array_equal([series.asarray() for series in file.series], data)
        second = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"][1]
    assert second["Name"] == "well 1"
    assert [channel["Fluor"] for channel in second["Pixels"]["Channel"]] == ["GFP", "Cy5"]
    assert [plane["DeltaT"] for plane in second["Pixels"]["Plane"]] == [1, 7]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.ome.tif", "a.ome.zarr"])
def test_a_photograph_keeps_profile_and_orientation(tmp_path, name):
    data = np.linspace((0, 50, 255), (255, 100, 0), 600).astype(np.uint8).reshape(20, 30, 3)
    metadata = Metadata(axes="YXS", icc_profile=PROFILE, orientation=6, provenance=PROVENANCE)
    write_image(path := tmp_path / name, ImageFile(data, metadata))
    found, described = read_image(path)
    np.testing.assert_allclose(np.asarray(found, int), data, atol=4 if "jpg" in name else 0)
    for field in ("axes", "icc_profile", "orientation", "provenance"):
        assert getattr(described, field) == getattr(metadata, field)
    if path.is_file():
        with Image.open(path) as other:
            assert (other.info["icc_profile"], other.getexif()[274]) == (PROFILE, 6)


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_16_bit_png(tmp_path, samples):
    data = RNG.integers(0, 2**16, (5, 6, samples), np.uint16).squeeze()
    write_image(tmp_path / "a.png", ImageFile(data, Metadata(axes="YXS"[: data.ndim])))
    np.testing.assert_array_equal(read_image(tmp_path / "a.png").data, data, strict=True)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr_is_valid_and_has_a_pyramid(tmp_path, zarr_format):
    data = RNG.random((2, 1101, 40), np.float32)
    metadata = Metadata(axes="CYX", scale={"Y": 2, "X": 2}, native={"zarr_format": zarr_format})
    write_image(path := tmp_path / "a.ome.zarr", ImageFile(data, metadata))
    yaozarrs.validate_zarr_store(path)
    coarse = zarr.open_group(path, mode="r")["1"][:]
    means = data[:, :1100].reshape(2, 550, 2, 20, 2).mean(axis=(2, 4))
    assert coarse.shape == (2, 551, 20)
    np.testing.assert_allclose(coarse[:, :550], means, rtol=1e-6)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_a_slide_becomes_a_tiled_pyramid(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tiff.writing, "_PYRAMID_SIDE", 1000)
    data = RNG.integers(0, 255, (1100, 600, 3), np.uint8)
    write_image(tmp_path / name, ImageFile(data, Metadata(axes="YXS")))
    with tifffile.TiffFile(tmp_path / name) as file:
        assert file.pages[0].is_tiled
        assert [level.shape[:2] for level in file.series[0].levels] == [(1100, 600), (550, 300)]
        np.testing.assert_array_equal(file.asarray(), data)


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [
        ("a.png", HYPERSTACK, "one gray or RGB plane"),
        ("a.png", ImageFile(np.zeros((4, 4)), Metadata(axes="YX")), "float64"),
        ("a.jpg", ImageFile(np.zeros((4, 4, 4), np.uint8), Metadata(axes="YXS")), "alpha"),
        ("a.bmp", HYPERSTACK, "names no format"),
    ],
)
def test_a_format_that_would_lose_data_is_refused(tmp_path, name, image, message):
    with pytest.raises(FileError, match=message):
        write_image(tmp_path / name, image)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_an_output_is_replaced_whole_and_only_on_request(tmp_path, name):
    def fail(block):
        raise OSError("no luck")

    write_image(path := tmp_path / name, HYPERSTACK)
    other = ImageFile(np.ones((4, 4)), replace(HYPERSTACK.metadata, axes="YX", channels=()))
    with pytest.raises(FileError, match="exists"):
        write_image(path, other)
    failing = da.ones((4, 4)).map_blocks(fail, meta=np.empty((0, 0)))
    with pytest.raises(OSError, match="no luck"):
        write_image(path, other._replace(data=failing), overwrite=True)
    assert read_image(path).data.size == HYPERSTACK.data.size
    write_image(path, other, overwrite=True)
    assert read_image(path).data.shape == (4, 4)
    assert list(tmp_path.iterdir()) == [path]


def test_an_ordinary_folder_is_never_replaced(tmp_path):
    (path := tmp_path / "a.zarr").mkdir()
    with pytest.raises(FileError, match="never replaced"):
        write_image(path, HYPERSTACK, overwrite=True)


def test_a_long_series_is_no_slide(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_write_chunked", lambda *_: pytest.fail("it went through Zarr"))
    data = RNG.integers(0, 255, (8200, 4, 5), np.uint8)
    write_image(tmp_path / "a.tif", ImageFile(data, Metadata(axes="TYX", scale={"T": 2.0})))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.is_imagej
        np.testing.assert_array_equal(file.asarray(), data)
