import pickle
import sys

import numpy as np
import pytest
import tifffile

from napari_colorvtv import Recipe
from napari_colorvtv.cli import main
from napari_colorvtv.files import (
    FileError,
    ImageFile,
    Metadata,
    read_header,
    read_image,
    write_image,
)
from napari_colorvtv.files.loading import in_pieces
from napari_colorvtv.files.spacing import frame_interval

DIVISION, MOSAIC = "CellDivision_T3_Z6_CH1_X300_Y200_DCV_ZSTD.czi", "S3_1Pos_2Mosaic_T1_Z1_CH1.czi"
DYES = ["FITC", "TRITC"]
SWEEP = [f"{length} nm" for length in range(550, 600, 5)]
# The file and its image: axes, shape, voxel size in µm, channel names and aperture.
IMAGES = {
    (DIVISION, None): ("TZYX", (3, 6, 200, 300), (0.32, 0.090577, 0.090577), ["LED555"], 1.2),
    ("DAPI_GFP.czi", None): ("CYX", (2, 640, 640), None, ["DAPI", "GFP"], None),
    (MOSAIC, 1): ("YX", None, (1.6, 1.6), ["DAPI"], 0.35),
    ("cluster.nd2", None): ("TZCYX", (3, 10, 2, 31, 38), (0.5, 0.167809, 0.167809), None, 0.95),
    ("wavelength-sweep.lif", 2): (
        "TCZYX",
        (2, 10, 11, 64, 64),
        (0.500203, 0.104814, 0.104814),
        SWEEP,
        1.3,
    ),
    ("xz-example.lif", 0): ("TCZX", (20, 2, 128, 128), (0.140279, 0.14028), DYES, 1.3),
    ("xz-example.lif", 1): (
        "YCZX",
        (23, 2, 128, 128),
        (0.229062, 0.140279, 0.14028),
        DYES,
        1.3,
    ),
    ("test.oib", None): (
        "CYX",
        (3, 256, 256),
        (0.177, 0.177),
        ["CH1", "Alexa Fluor 546", "TD1"],
        0.75,
    ),
    ("test.lsm", None): ("YX", (512, 512), (0.691888, 0.691888), ["ChS1"], 1.3),
    ("toxo.dv", None): ("CZYX", (2, 17, 128, 128), (0.3, 0.13262, 0.13262), None, 1.35),
    ("scanimage.tif", None): ("TYX", (30, 64, 64), None, [], None),
    ("cmu_small_region.svs", None): ("YXS", (2967, 2220, 3), (0.499, 0.499), [], None),
}
SIGNATURES = {
    ".czi": b"ZISRAWFILE",
    ".nd2": b"\xda\xce\xbe\x0a",
    ".lif": b"p\0\0\0",
    ".oib": b"\xd0\xcf\x11\xe0",
    ".dv": bytes(96) + b"\xa0\xc0",
    ".ims": b"\x89HDF\r\n\x1a\n",
}


@pytest.mark.parametrize(("name", "series"), IMAGES)
def test_an_image_keeps_its_calibration_through_the_command(name, series, data_dir, tmp_path):
    path, (axes, shape, voxel, names, aperture) = data_dir / "vendor" / name, IMAGES[name, series]
    data, metadata = read_image(path, series)
    assert (metadata.axes, data.shape) == (axes, shape or data.shape)
    assert metadata.spacing == (voxel and pytest.approx(voxel, rel=1e-4))
    assert names in (None, [channel.name for channel in metadata.channels])
    assert (metadata.optics.get("na"), metadata.notes) == (aperture, ())
    picked = [] if series is None else ["--series", str(series)]
    quick = ["--method", "channel", "--weight", "0.5", "--tol", "0.1", "--quiet"]
    assert main(["denoise", str(path), str(tmp_path), *quick, *picked]) == 0
    result, kept = read_image(next(tmp_path.glob(f"{path.stem}.*")))
    assert (kept.scale, kept.units) == (pytest.approx(metadata.scale), metadata.units)
    assert kept.channels == metadata.channels
    result = result if "Y" in axes else result.squeeze(kept.axes.index("Y"))
    order = [kept.axes.replace("Y", "Y" * ("Y" in axes)).index(axis) for axis in axes]
    again = Recipe.from_toml(kept.provenance.recipe).run(data).image
    np.testing.assert_array_equal(result.transpose(order), again)


@pytest.mark.parametrize(("name", "seconds"), [(DIVISION, 59.9964), ("cluster.nd2", 10.6475)])
def test_the_frames_times_give_an_interval_that_is_not_stated(name, seconds, data_dir):
    metadata = read_image(data_dir / "vendor" / name).metadata
    assert (metadata.scale["T"], metadata.units["T"]) == (seconds, "second")


@pytest.mark.parametrize(
    ("seconds", "interval"),
    [
        ([5, 7.1, 9], 2),
        ([0, 1, 60], None),
        ([3, 3, 3], 7),
        ([0, 2], 7),
        ([0, np.nan, 8], 7),
    ],
)
def test_evenly_timed_frames_have_an_interval_and_untimed_ones_the_planned(seconds, interval):
    assert frame_interval(seconds, 3, planned=7) == interval


def test_an_oib_with_transmitted_light_is_confocal_and_has_colors(data_dir):
    metadata = read_image(data_dir / "vendor" / "test.oib").metadata
    assert metadata.optics["kind"] == "confocal"
    assert [x.color for x in metadata.channels] == [(0, 255, 0), (255, 0, 0), (255, 255, 255)]


def test_pixels_are_those_of_the_libraries_whole_and_in_pieces(data_dir):
    import czifile
    import liffile
    import nd2
    import oiffile

    for name, expected in {
        "DAPI_GFP.czi": czifile.imread,
        "cluster.nd2": nd2.imread,
        "xz-example.lif": liffile.imread,
        "test.oib": oiffile.imread,
    }.items():
        pixels = expected(str(path := data_dir / "vendor" / name)).squeeze()
        np.testing.assert_array_equal(read_image(path).data, pixels)
        with in_pieces():
            lazy = pickle.loads(pickle.dumps(read_image(path).data))
        np.testing.assert_array_equal(lazy[1, ..., 3:9], pixels[1, ..., 3:9])


def test_further_images_are_mentioned(data_dir):
    assert "holds 3 images" in read_header(data_dir / "vendor" / MOSAIC).metadata.notes[0]
    with pytest.raises(FileError, match="no image number 3"):
        read_header(data_dir / "vendor" / MOSAIC, 3)


@pytest.mark.parametrize("name", sorted({name for name, _ in IMAGES}))
def test_a_file_that_is_cut_short_is_refused(name, data_dir, tmp_path):
    whole = (data_dir / "vendor" / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 3])
    with pytest.raises(FileError, match=name):
        read_image(tmp_path / name, 2 if name.startswith("wavelength") else None)


@pytest.mark.parametrize("suffix", SIGNATURES)
def test_junk_and_a_missing_library_are_named(suffix, tmp_path, monkeypatch):
    (path := tmp_path / f"junk{suffix}").write_bytes(SIGNATURES[suffix] + bytes(range(256)) * 4)
    with pytest.raises(FileError, match="junk"):
        read_image(path)
    for name in "czifile", "nd2", "liffile", "oiffile", "mrc", "h5py":
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(FileError, match=r"napari-colorvtv\[vendor\]"):
        read_image(path)


def test_the_command_writes_for_imagej_where_it_can(tmp_path, capfd):
    section = ImageFile(np.ones((3, 9, 8), np.uint8), Metadata(axes="TZX"))
    write_image(source := tmp_path / "section.ome.zarr", section)
    assert read_header(source).metadata.axes == "TZYX"
    for dtype, kind in ("uint8", "imagej"), ("float64", "tiff"):
        flags = "--format", "imagej", "--dtype", dtype
        assert main(["denoise", str(source), str(tmp_path / dtype), *flags]) == 0
        assert read_header(tmp_path / dtype / "section.tif").metadata.format == kind
        assert ("cannot hold" in capfd.readouterr().err) == (kind == "tiff")


def test_a_position_of_micro_manager_has_the_pixels_and_the_place_that_its_xml_gives(data_dir):
    (path,) = (data_dir / "microscopy").glob("*multi_pos*")
    data, metadata = read_image(path, 1)
    np.testing.assert_array_equal(data, tifffile.imread(path, series=1, is_mmstack=False))
    assert (metadata.axes, metadata.native["ome"][0]["Plane"][0]["DeltaT"]) == ("TYX", "1891.0")
