"""The makers' headers in a TIFF, and what a result takes over of a file's tags."""

import io
import json
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin
from PIL.ExifTags import IFD, Base

from napari_colorvtv.files import read_image, write_image
from napari_colorvtv.files.metadata import reorder
from napari_colorvtv.files.reading import titles_of
from tests.vendor_makers import PLANE, RED, numbered

FEI = "[Scan]\r\nPixelWidth=5e-9\r\nPixelHeight=5e-9\r\n[System]\r\nDnumber=D4711\r\n"


def write_pages(path, planes, options, **shared):
    with tifffile.TiffWriter(path, **shared) as file:
        for number, plane in enumerate(planes):
            file.write(plane, metadata=None, **options(number))
    return path


def copied(path, name):
    write_image(target := path.with_name(name), read_image(path))
    return target


@pytest.mark.parametrize("suffix", ["tif", "png", "jpg"])
@pytest.mark.parametrize(("dpi", "is_size"), [(72, False), (96, False), (1200, True)])
def test_a_screens_resolution_is_no_pixel_size(tmp_path, suffix, dpi, is_size):
    Image.fromarray(PLANE).save(path := tmp_path / f"a.{suffix}", dpi=(dpi, dpi))
    assert bool(read_image(path).metadata.scale) == is_size


@pytest.mark.parametrize(("dpi", "is_size"), [(72, False), (1200, True)])
def test_nor_is_it_one_after_a_conversion(tmp_path, dpi, is_size):
    entries = {"axes": "ZYX", "unit": "inch", **{f"PhysicalSize{x}": 25400 / dpi for x in "XY"}}
    for name, kind in ("a.tif", "imagej"), ("a.ome.tif", "ome"):
        options = {kind: True, "resolution": (dpi, dpi), "metadata": entries}
        tifffile.imwrite(path := tmp_path / name, numbered(2), **options)
        for file in path, copied(path, f"copy of {name}"):
            assert bool(read_image(file).metadata.scale) == is_size


@pytest.mark.parametrize(
    ("settings", "axes", "shape", "scale"),
    [
        ("", "TCYX", (6, 2), {"T": 0.1}),
        (
            "hStackManager.numSlices = 3|hFastZ.enable = true",
            "TZCYX",
            (2, 3, 2),
            {"T": 0.3, "Z": 2},
        ),
        ("hStackManager.numSlices = 3|hStackManager.enable = false", "TCYX", (6, 2), {"T": 0.1}),
        (
            "hStackManager.numSlices = 3|h.framesPerSlice = 8|h.logAverageFactor = 4",
            *("ZTCYX", (3, 2, 2), {"T": 0.4, "Z": 2}),
        ),
        (
            "hStackManager.numSlices = 2|hFastZ.enable = true|hFastZ.numFramesPerVolume = 3",
            *("TQCYX", (2, 3, 2), {"T": 0.3}),
        ),
        ("hStackManager.numSlices = 4|hFastZ.enable = true", "ICYX", (6, 2), {}),
    ],
)
def test_scanimage(tmp_path, settings, axes, shape, scale):
    shared = "hChannels.channelSave = [1;3]|hRoiManager.scanFrameRate = 10|h.stackZStepSize = -2"
    text = "\n".join(f"SI.{line}" for line in f"{shared}|{settings}".split("|"))
    path = write_pages(tmp_path / "a.tif", numbered(12), lambda _: {"software": text}, bigtiff=True)
    assert read_image(path).metadata.axes == axes
    axes = axes.replace("I", "IQ")
    for data, metadata in read_image(path), read_image(copied(path, "b.tif")):
        assert metadata.scale == pytest.approx(scale)
        np.testing.assert_array_equal(reorder(data, metadata.axes, axes), numbered(*shape))


def test_the_oldest_scanimage(tmp_path):
    text = "state.acq.savingChannel1=1\rstate.acq.savingChannel2=1\rstate.acq.frameRate=8"
    path = write_pages(tmp_path / "a.tif", numbered(6), lambda _: {"description": text})
    for _, metadata in read_image(path), read_image(copied(path, "b.tif")):
        assert (metadata.axes, metadata.scale) == ("TCYX", {"T": 0.125})
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.imagej_metadata["Info"], file.is_scanimage) == (text, False)


def test_metaseries(tmp_path):
    def options(number):
        entries = [("float", f"spatial-calibration-{axis}", 0.2) for axis in "xy"]
        entries += [("bool", "spatial-calibration-state", "on"), ("float", "_MagNA_", 1.2)]
        entries += [
            ("string", "spatial-calibration-units", "um"),
            ("float", "z-position", number / 2),
        ]
        entries += [("string", "Camera Serial Number", "A4711")]
        body = "".join(f'<prop id="{key}" type="{kind}" value="{x}"/>' for kind, key, x in entries)
        description = f"<MetaData><PlaneInfo>{body}</PlaneInfo></MetaData>"
        return {"software": "MetaSeries", "description": description}

    metadata = read_image(path := write_pages(tmp_path / "a.tif", numbered(5), options)).metadata
    assert (metadata.axes, metadata.spacing, metadata.optics) == (
        "ZYX",
        (0.5, 0.2, 0.2),
        {"na": 1.2},
    )
    assert b"A4711" not in copied(path, "b.tif").read_bytes()


def test_a_makers_header_that_is_broken_costs_no_pixels(tmp_path):
    options = {"software": "MetaSeries", "description": "<MetaData><</MetaData>"}
    data, metadata = read_image(write_pages(tmp_path / "a.tif", [PLANE], lambda _: options))
    np.testing.assert_array_equal(data, PLANE)
    assert "header cannot be read" in metadata.notes[0]


def test_metamorph_stk(tmp_path):
    pixels, path = numbered(3), tmp_path / "a.stk"
    planes = [number for z in range(3) for number in (1, 2, 2459000, z, 2459000, z)]
    tags = [(33628, "I", 8, [0] * 8, True), (33629, "2I", 9, planes, True)]
    tifffile.imwrite(path, pixels[0], metadata=None, extratags=tags)
    content = bytearray(path.read_bytes() + pixels[1:].tobytes())
    with tifffile.TiffFile(path) as file:
        first, second = (file.pages.first.tags[code] for code in (33628, 33629))
    # MetaMorph counts entries and planes where TIFF counts numbers.
    struct.pack_into("<I", content, first.offset + 4, 4)
    struct.pack_into("<I", content, second.offset + 4, 3)
    end = len(content)
    struct.pack_into("<8I", content, first.valueoffset, 3, 1, 4, end, 5, end, 6, end + 8)
    path.write_bytes(content + struct.pack("<III", 1, 10, 3) + b"um\0")
    data, metadata = read_image(path)
    np.testing.assert_array_equal(data, pixels)
    assert (metadata.axes, metadata.spacing) == ("ZYX", (0.5, 0.1, 0.1))


def test_micro_manager(tmp_path):
    def options(number):
        entries = json.dumps({"PixelSizeUm": 0.16, "ElapsedTime-ms": 2500 * number})
        description = "ImageJ=1.5\nimages=5\nframes=5\nfinterval=1\n" * (number == 0)
        return {"description": description, "extratags": [(51123, "s", 0, entries, True)]}

    metadata = read_image(write_pages(tmp_path / "a.tif", numbered(5), options)).metadata
    assert metadata.scale == {"T": 2.5, "Y": 0.16, "X": 0.16}


def test_qptiff_and_ndpi_are_read_without_their_labels(tmp_path):
    size = {"resolution": (2e4, 2e4), "resolutionunit": "centimeter"}

    def akoya(number):
        body = f"<Name>Opal {number}</Name><Color>0,255,0</Color>"
        description = f'<?xml version="1.0" encoding="utf-16"?><Page>{body}</Page>'
        return {"software": "PerkinElmer-QPI", "description": description, **size}

    def hamamatsu(number):
        tags = [(271, "s", 0, "Hamamatsu"), (65420, "I", 1, 1), (65421, "f", 1, 20 - 21 * number)]
        return {"extratags": [*tags, (65442, "s", 0, "A4711")], **size}

    qptiff = write_pages(tmp_path / "a.qptiff", [PLANE, PLANE, RED], akoya)
    assert [channel.name for channel in read_image(qptiff).metadata.channels] == [
        "Opal 0",
        "Opal 1",
    ]
    for path in qptiff, write_pages(tmp_path / "a.tif", [RED, PLANE[:5]], hamamatsu):
        assert (len(titles_of(path)), read_image(path).metadata.notes) == (1, ())
        assert read_image(path).metadata.spacing == (5e-5, 5e-5)
        assert b"A4711" not in copied(path, f"b{path.suffix}.tif").read_bytes()


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif"])
@pytest.mark.parametrize("shaped", [None, {"axes": "YX"}])
def test_a_tiff_keeps_its_description_and_the_tags_that_are_still_true(tmp_path, name, shaped):
    kept = {33550: (30.0, 30.0, 0.0), 34735: (1, 1, 0, 0), 65000: "µ stays"}
    tags = [(33550, "d", 3, kept[33550]), (34735, "H", 4, kept[34735]), (34682, "s", 0, FEI)]
    tags += [(65000, "s", 0, kept[65000].encode()), (50735, "s", 0, "4711"), (281, "H", 1, 199)]
    tags += [(34377, "B", 9, b"thumbnail"), (700, "B", 4, b"4711")]
    description = "exposure=200ms\nSerial number: 4711\nserial section: 3\nFieldNumber=22"
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PLANE, description=description, metadata=shaped, extratags=tags)
    assert read_image(path).metadata.spacing == (0.005, 0.005)
    target = copied(copied(path, name), f"again.{name}")
    with tifffile.TiffFile(target) as file:
        assert {code: file.pages.first.tags.valueof(code) for code in kept} == kept
        assert file.fei_metadata["Scan"]["PixelWidth"] == 5e-9
        assert 281 not in file.pages.first.tags
    content = target.read_bytes()
    assert description.replace("4711", "0").encode() in content
    assert (b"4711" in content, b"thumbnail" in content) == (False, False)


def test_imagejs_info_loses_its_serial_numbers(tmp_path):
    info = " Detector|SerialNumber #1 = A4711\nGain = 2\n"
    tifffile.imwrite(path := tmp_path / "a.tif", PLANE, imagej=True, metadata={"Info": info})
    with tifffile.TiffFile(copied(path, "b.tif")) as file:
        assert file.imagej_metadata["Info"] == info.replace("A4711", "0")


@pytest.mark.parametrize("source", ["a.jpg", "a.png"])
@pytest.mark.parametrize("name", ["b.jpg", "b.png"])
def test_no_position_serial_number_or_thumbnail_is_passed_on(tmp_path, source, name):
    exif = Image.Exif()
    exif[Base.Orientation], exif[Base.Model], exif[IFD.GPSInfo] = 6, "camera", {18: "4711"}
    exif[IFD.Exif] = {Base.BodySerialNumber: "4711", Base.MakerNote: b"4711", Base.FNumber: 2.0}
    Image.fromarray(RED).save(small := io.BytesIO(), "JPEG")
    texts = PngImagePlugin.PngInfo()
    texts.add_text("Comment", "gain=2; serial=4711", zip=True)
    texts.add_itxt("XML:com.adobe.xmp", "4711")
    texts.add_text("exif:GPSLatitude", "4711")
    block = exif.tobytes() + small.getvalue()
    Image.fromarray(RED).save(tmp_path / source, exif=block, pnginfo=texts)
    content = copied(tmp_path / source, name).read_bytes()
    for private in b"4711", small.getvalue(), zlib.compress(b"gain=2; serial=4711"):
        assert private not in content
    with Image.open(tmp_path / name) as result:
        kept = result.getexif()
        assert (kept[Base.Orientation], kept[Base.Model]) == (6, "camera")
        assert kept.get_ifd(IFD.Exif) == {Base.FNumber: 2}
        is_png = source.endswith("png") and name.endswith("png")
        assert result.info.get("Comment") == ("gain=2; serial=0" if is_png else None)


def test_serial_numbers_and_positions_go_in_their_short_spellings_too(tmp_path):
    private = 'Camera: Fusion, SN:504711\n{"ID":"S/N: 4711","Latitude": 51.4711}\n'
    public = "S/N = 12.5\nCentral longitude = 9\nsnr = 1200"
    tifffile.imwrite(path := tmp_path / "a.tif", PLANE, description=private + public, metadata=None)
    content = copied(path, "b.tif").read_bytes()
    assert (b"4711" in content, public.encode() in content) == (False, True)


def test_a_private_measurement_is_kept_but_no_offset(tmp_path):
    private = [(65000, "d", 1, 3.5), (65001, "f", 2, (1, 2)), (65002, "I", 1, 8)]
    tifffile.imwrite(path := tmp_path / "a.tif", PLANE, extratags=private)
    with tifffile.TiffFile(copied(path, "b.tif")) as file:
        assert [file.pages.first.tags.valueof(tag[0]) for tag in private] == [3.5, (1, 2), None]
