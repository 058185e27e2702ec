"""Pixels, axes and calibration of the makers' formats, on files that are built here."""

import pickle
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest

from napari_colorvtv.batch.finding import find_images
from napari_colorvtv.files import FileError, read_image
from napari_colorvtv.files.loading import in_pieces
from napari_colorvtv.files.reading import companions_of, titles_of
from tests import vendor_makers as make
from tests.vendor_makers import PLANE, RED, czi_block, lif_image, numbered


def check(path, axes, pixels, series=None, note=None):
    """Whole and in pieces. Returns the metadata."""
    data, metadata = read_image(path, series)
    assert metadata.axes == axes
    np.testing.assert_array_equal(data, pixels, strict=True)
    with in_pieces():
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(read_image(path, series).data)), data
        )
    assert [note in said for said in metadata.notes] == [True] * bool(note)
    return metadata


BGR = np.ascontiguousarray(RED[..., ::-1])


@pytest.mark.parametrize(
    ("compression", "packed"),
    [
        (0, BGR.tobytes()),
        (1, imagecodecs.jpeg8_encode(RED, 100)),
        (2, imagecodecs.lzw_encode(BGR.tobytes())),
        (4, imagecodecs.jpegxr_encode(RED, 1.0)),
        (5, imagecodecs.zstd_encode(BGR.tobytes())),
        (6, b"\1" + imagecodecs.zstd_encode(BGR.tobytes())),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_red_is_red_in_a_czi_of_any_compression(tmp_path, compression, packed):
    path = make.write_czi(tmp_path / "a.czi", [czi_block(RED, bytes(packed), compression)])
    np.testing.assert_allclose(read_image(path).data, RED, atol=2)


def test_red_is_red_in_an_nd2_and_a_lif(tmp_path):
    planes = [{"sDescription": "RGB", "uiCompCount": 3}]
    assert not check(make.write_nd2(tmp_path / "a.nd2", [BGR], planes=planes), "YXS", RED).optics
    check(make.write_lif(tmp_path / "a.lif", lif_image("a", BGR, "YXS")), "YXS", RED)


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_coarse_channel_of_a_czi_is_kept_and_a_pyramid_is_not(tmp_path, is_marked):
    blocks = [
        czi_block(PLANE),
        czi_block(PLANE[::2, ::2] * 0, covers=PLANE.shape, pyramid=int(is_marked)),
        czi_block(PLANE[::4], covers=PLANE.shape, C=1),
    ]
    pixels = np.stack([PLANE, PLANE[::4].repeat(4, axis=0)])
    check(make.write_czi(tmp_path / "a.czi", blocks), "CYX", pixels, note="repeated")


def test_channels_of_a_czi_on_another_grid_or_of_another_type_are_other_images(tmp_path):
    fine, deep = np.tile(PLANE, (2, 2)), numbered()
    blocks = [czi_block(PLANE), czi_block(fine, covers=PLANE.shape, C=1), czi_block(deep, C=2)]
    path = make.write_czi(tmp_path / "a.czi", blocks)
    sizes = [check(path, "YX", x, n).scale["X"] for n, x in enumerate([PLANE, fine, deep])]
    assert sizes == [0.1, 0.05, 0.1]


def test_tiles_of_a_czi_lie_in_their_places_with_the_later_on_top(tmp_path):
    blocks = [czi_block(PLANE + 1, X=-2, Y=30, M=1), czi_block(PLANE, X=-10, M=0, Y=24)]
    pixels = np.zeros((18, 24), np.uint8)
    pixels[:12, :16], pixels[6:, 8:] = PLANE, PLANE + 1
    assert not check(make.write_czi(tmp_path / "a.czi", blocks, pixel=1), "YX", pixels).scale


def test_a_block_of_a_czi_may_hold_many_lines(tmp_path):
    lines = numbered(2, 2, 3, 4)[..., :1, :]
    blocks = [
        czi_block(own[0, 0], own.tobytes(), depths=[("T", 3), ("Z", 4)], C=c, T=3 * n)
        for c, n in np.ndindex(2, 2)
        for own in [lines[c, n]]
    ]
    pixels = lines.reshape(2, 6, 4, 1, 16).swapaxes(0, 1)
    check(make.write_czi(tmp_path / "a.czi", blocks), "TCZYX", pixels)


def test_a_czi_is_never_reshaped_or_read_in_part(tmp_path):
    short = czi_block(PLANE, PLANE[:6].tobytes())
    for block, cause in (short, "damaged"), (czi_block(PLANE, part=1), "several files"):
        with pytest.raises(FileError, match=cause):
            read_image(make.write_czi(tmp_path / "a.czi", [block]))


@pytest.mark.parametrize("name", ["a({}).czi", "a ({}).czi"])
@pytest.mark.parametrize("is_listed", [True, False])
def test_a_split_czi_is_read_whole_from_any_part(tmp_path, name, is_listed):
    pixels = numbered(3)
    blocks = [czi_block(plane, part=t, T=t) for t, plane in enumerate(pixels)]
    first = make.write_czi(tmp_path / "a.czi", blocks if is_listed else blocks[:1])
    parts = [make.write_czi(tmp_path / name.format(n), [blocks[n]], part=n) for n in (1, 2)]
    copy = make.write_czi(tmp_path / name.format(3), [czi_block(PLANE)])
    for path in first, *parts:
        check(path, "TYX", pixels)
    check(copy, "YX", PLANE)
    assert list(find_images([str(tmp_path)]).images) == [first, copy]
    parts[1].write_bytes(parts[1].read_bytes()[:-9])
    with pytest.raises(FileError, match=r"2\).czi ends early"):
        read_image(first)
    parts[0].unlink()
    with pytest.raises(FileError, match="part 1 is not beside it"):
        read_image(first)


def test_an_nd2_that_was_stopped_ends_with_what_was_recorded(tmp_path):
    pixels = numbered(3, 2, 2)
    frames = list(np.moveaxis(pixels, 2, -1).reshape(6, 12, 16, 2))
    loops, times = [("T", 5), ("Z", 2)], 5.3 * np.arange(6)
    path = make.write_nd2(tmp_path / "a.nd2", frames, loops, times=times)
    metadata = check(path, "TZCYX", pixels, note="12 of 20 planned planes")
    assert metadata.scale == {"T": 10.6, "Z": 0.5, "Y": 0.1, "X": 0.1}
    frames[2], pixels[1, 0] = None, 0
    make.write_nd2(path, frames, [("T", 3), ("Z", 2)])
    assert check(path, "TZCYX", pixels, note="2 of its planes").scale["T"] == 1


def test_each_position_of_a_stopped_nd2_ends_with_its_own_last_frame(tmp_path):
    pixels = numbered(3, 2, 2)
    frames = list(pixels.reshape(12, 12, 16, 1))[:10]
    loops, times = [("T", 4), ("R", 2), ("Z", 2)], 1.5 * np.arange(10)
    path = make.write_nd2(tmp_path / "a.nd2", frames, loops, times=times)
    for position, count in (0, 3), (1, 2):
        own = check(path, "TZYX", pixels[:count, position], position, f"{2 * count} of 8 planned")
        assert own.scale["T"] == 6
    pixels[2, 1] = 0
    np.testing.assert_array_equal(read_image(path).data, pixels)
    assert titles_of(path) == ["3 x 2 x 2 x 12 x 16 (TRZYX)"]


@pytest.mark.parametrize("axes", ["TZCYX", "TCZYX", "CTZYX", "RZCYX", "TYCZX"])
def test_a_lif_is_read_by_its_strides(tmp_path, axes):
    pixels = numbered(2, 3, 4)
    padded = np.pad(pixels, [(0, 0)] * 4 + [(0, 3)])[..., :16]
    path = make.write_lif(
        tmp_path / "a.lif", lif_image("a", pixels, axes), lif_image("a", padded, axes)
    )
    for series in 0, 1:  # They have the same name.
        assert check(path, axes, pixels, series).scale["Z"] == 0.1


def test_a_lif_that_was_stopped_or_has_no_units_says_no_more_than_it_has(tmp_path):
    pixels = numbered(3, 2)
    images = (
        lif_image("empty", pixels[:0], "TZYX"),
        lif_image("stopped", pixels, "TZYX", unit="", planned={"T": 9}),
    )
    path = make.write_lif(tmp_path / "a.lif", *images)
    assert check(path, "TZYX", pixels, note="6 of 18 planned").scale == {"T": 2}


def test_a_faulty_image_of_a_lif_stops_no_other(tmp_path):
    images = lif_image("wide", PLANE, "YX", planned={"X": 24}), lif_image("sound", PLANE, "YX")
    path = make.write_lif(tmp_path / "a.lif", *images)
    assert titles_of(path) == ["wide (cannot be read)", "sound: 12 x 16 (YX)"]
    check(path, "YX", PLANE, 1)
    with pytest.raises(FileError, match="overlap"):
        read_image(path, 0)


@pytest.mark.parametrize("order", ["CZT", "ZCT", "TZC"])
def test_each_plane_of_an_oib_goes_where_its_name_says(tmp_path, order):
    pixels, sizes = numbered(2, 3, 2), {"C": 2, "Z": 3, "T": 4}
    planes = {
        f"C{c + 1:03}Z{z + 1:03}T{t + 1:03}": pixels[c, z, t] for c, z, t in np.ndindex(2, 3, 2)
    }

    def beside(name):
        time = {"AbsPositionValue": 7000 * int(name[-1]), "AbsPositionUnitName": "ms"}
        return {"Axis 4 Parameters": time}

    planned = {"X": 16, "Y": 12} | {axis: sizes[axis] for axis in order}
    path = make.write_oib(tmp_path / "a.oib", planes | {"C001-R001": RED}, planned, (), beside)
    wanted = pixels.transpose(*("CZT".index(axis) for axis in order[::-1]), 3, 4)
    metadata = check(path, order[::-1] + "YX", wanted, note="12 of 24 planned")
    assert metadata.scale == {"T": 7, "Z": 0.5, "Y": 0.5, "X": 0.5}


def test_an_oib_is_never_reshaped(tmp_path):
    planes = {"C001": PLANE, "C002": PLANE.T.copy()}
    with pytest.raises(FileError, match="16 x 12 pixels where its header claims 12 x 16"):
        read_image(make.write_oib(tmp_path / "a.oib", planes, {"X": 16, "Y": 12, "C": 2}))


def test_tiles_and_positions_of_an_lsm_are_read_together_or_picked(tmp_path):
    pixels = numbered(6, 2)
    path = make.write_lsm(tmp_path / "a.lsm", pixels, DimensionM=2, DimensionP=3, DimensionZ=2)
    check(path, "RZYX", pixels)
    assert check(path, "ZYX", pixels[4], 4).scale["X"] == 0.1
    make.write_lsm(path, PLANE, scan_type=2, DimensionTime=12)
    assert check(path, "YX", PLANE).scale == {"X": 0.1}


@pytest.mark.parametrize(("order", "byteorder"), [("CTZ", "<"), ("TZC", ">"), ("TCZ", "<")])
def test_deltavision(tmp_path, order, byteorder):
    pixels = numbered(*({"C": 2, "T": 3, "Z": 4}[axis] for axis in order))
    metadata = check(
        make.write_dv(tmp_path / "a.dv", pixels, order, byteorder), order + "YX", pixels
    )
    assert metadata.scale == {"T": 3, "Z": 0.3, "Y": 0.1, "X": 0.1}
    optics = {"na": 1.35, "immersion": 1.515, "kind": "widefield", "wavelength": (525, 0)}
    assert metadata.optics == optics


def test_mrc(tmp_path):
    pixels = numbered(3, dtype=np.float32)
    assert check(make.write_mrc(tmp_path / "a.mrc", pixels), "ZYX", pixels).spacing == (2.5e-4,) * 3
    assert not check(make.write_mrc(tmp_path / "b.mrcs", pixels, 1, True), "QYX", pixels).scale


@pytest.mark.parametrize("compression", ["uncompressed", "gzip"])
@pytest.mark.parametrize("version", [1, 2])
def test_ics(tmp_path, version, compression):
    pixels, path = numbered(2, 3), tmp_path / "a.ics"
    make.write_ics(path, pixels.astype(">u2"), "x y z ch", version, compression)
    metadata = check(path, "CZYX", pixels)
    assert (metadata.spacing, metadata.optics["pinhole"]) == ((0.2,) * 3, (1, 0.8))
    with in_pieces():
        lazy = read_image(path).data
    np.testing.assert_array_equal([np.asarray(lazy[c]) for c in (1, 0)], pixels[::-1])
    assert companions_of(path) == [path.with_suffix(".ids")] * (version == 1)
    interleaved = np.moveaxis(pixels, 0, -1)
    check(make.write_ics(path, interleaved, "ch x y z", version, compression), "ZYXC", interleaved)


def test_imaris(tmp_path):
    pixels = numbered(2, 3, 4)
    metadata = check(make.write_ims(tmp_path / "a.ims", pixels), "TCZYX", pixels)
    assert metadata.scale == {"T": 60, "Z": 0.2, "Y": 0.2, "X": 0.2}
    assert [(x.name, x.color) for x in metadata.channels][2] == ("c2", (0, 255, 0))


@pytest.mark.parametrize("attribute", [str, np.bytes_, lambda text: [text]])
def test_imaris_from_a_program_that_stores_whole_strings(tmp_path, attribute):
    pixels = numbered(2, 3, 4)
    metadata = check(make.write_ims(tmp_path / "a.ims", pixels, attribute), "TCZYX", pixels)
    assert (metadata.scale["Z"], metadata.channels[2].name) == (0.2, "c2")


def test_imaris_with_lz4_is_read_by_a_process_that_has_not_loaded_the_filter(tmp_path):
    codec, pixels = {"shuffle": True, **pytest.importorskip("hdf5plugin").LZ4()}, numbered(2, 3, 4)
    check(path := make.write_ims(tmp_path / "a.ims", pixels, codec=codec), "TCZYX", pixels)
    code = f"from napari_colorvtv.files import read_image; read_image({str(path)!r})"
    subprocess.run([sys.executable, "-c", code], check=True)
