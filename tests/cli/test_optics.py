import numpy as np
import pytest
import tifffile

import napari_colorvtv as cv
from napari_colorvtv.files import ImageFile, Metadata, read_header, read_image, write_image
from tests.measures import psnr, rms
from tests.stacks import CONFOCAL, VOXEL, record, threads, write_with_optics

IMAGE, TRUTH = record(threads())


def write(name, image, voxel):
    metadata = {"axes": "ZYX", "spacing": voxel[0], "unit": "um", "Info": "kept"}
    resolution = 1 / voxel[2], 1 / voxel[1]
    tifffile.imwrite(
        name, image.astype("f4"), imagej=True, resolution=resolution, metadata=metadata
    )


def expected(psf):
    return cv.deblur(IMAGE, psf, axes="ZYX", spacing=VOXEL)


def test_flags_give_the_optics_and_the_file_its_voxel_size(colorvtv):
    write("a.tif", IMAGE, VOXEL)
    status, _, errors = colorvtv("deblur a.tif b.tif --psf confocal --na 1.4 --wavelength 520")
    assert (status, errors) == (0, [])
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected(CONFOCAL), rtol=1e-3)
    assert colorvtv("run b.tif a.tif c.tif").status == 0
    np.testing.assert_array_equal(tifffile.imread("c.tif"), tifffile.imread("b.tif"))


def test_a_file_gives_its_optics_and_a_flag_corrects_them(colorvtv):
    write_with_optics("a.ome.tif", IMAGE)
    optics = {"kind": "confocal", "na": 1.2, "immersion": 1.333, "wavelength": (520,)}
    assert read_header("a.ome.tif").metadata.optics == optics
    assert colorvtv("deblur a.ome.tif b.tif --psf optical --na 1.1").status == 0
    psf = cv.OpticalPSF(1.1, 520, 1.333, kind="confocal")
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected(psf), rtol=1e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--psf widefield", "give --na and --wavelength"),
        ("--psf widefield --na 1.4 --wavelength 520", "voxel size in µm"),
        ("--psf widefield --na 0.8 --wavelength 520", "give --immersion"),
        ("--psf optical --na 1.4 --wavelength 520", "give --psf widefield, confocal or two-photon"),
        ("--psf widefield --na 1.4 --wavelength 520 --spacing 200,65,65", "0.065 for 65 nm"),
        ("--psf gaussian:1 --na 1.4", "--na belongs to"),
        ("--psf confocal:1.4", "as flags"),
    ],
)
def test_missing_or_misplaced_optics_are_named(colorvtv, flags, cause):
    tifffile.imwrite("a.tif", IMAGE, metadata={"axes": "ZYX"})
    status, _, errors = colorvtv(f"deblur a.tif b.tif {flags}")
    assert status != 0
    assert cause in " ".join(errors)


def test_a_typed_voxel_size_reaches_the_result(colorvtv):
    write("a.tif", IMAGE, (1, 1, 1))
    flags = "--psf confocal --na 1.4 --wavelength 520 --spacing 0.25,0.1,0.1"
    assert colorvtv(f"deblur a.tif b.tif {flags}").status == 0
    with tifffile.TiffFile("b.tif") as file:
        assert (file.imagej_metadata["spacing"], file.pages.first.resolution) == (0.25, (10, 10))
        assert file.imagej_metadata["Info"] == "kept"


def test_a_channel_without_an_emission_is_named_and_one_without_a_laser_gets_the_usual(colorvtv):
    optics = {"kind": "confocal", "na": 1.4, "wavelength": (None, 520), "excitation": (None, 470)}
    place = {"scale": dict.fromkeys("YX", 0.1), "units": dict.fromkeys("YX", "micrometer")}
    write_image("a.tif", ImageFile(IMAGE[:2], Metadata(axes="CYX", optics=optics, **place)))
    status, _, errors = colorvtv("deblur a.tif b.tif --psf optical")
    assert (status, "channel 1 records no emission" in errors[-1]) == (0, True)
    np.testing.assert_array_equal(tifffile.imread("b.tif")[0], IMAGE[0])
    status, _, errors = colorvtv(
        "deblur a.tif b.tif --psf optical --wavelength 600,520 --overwrite"
    )
    assert (status, "does not give its pinhole" in errors[-1]) == (0, True)
    assert cv.Recipe.load("b.tif").psf.excitation == (564, 470)


@pytest.mark.parametrize("output", ["b.tif", "b.ome.zarr"])
@pytest.mark.parametrize(("flags", "emission"), [("", 520), (" --wavelength 600", 600)])
def test_transmitted_light_passes_through_and_changes_no_other_channel(
    colorvtv, output, flags, emission
):
    optics = {"kind": "confocal", "na": 1.4, "wavelength": (0, 520), "excitation": (None, 470)}
    place = {
        "scale": dict(zip("ZYX", VOXEL, strict=True)),
        "units": dict.fromkeys("ZYX", "micrometer"),
    }
    bright = np.random.default_rng(0).poisson(3000 - 5 * TRUTH.clip(0, 200))
    pixels, source = np.stack([bright, IMAGE]).astype("f4"), output.replace("b", "a")
    write_image(source, ImageFile(pixels, Metadata(axes="CZYX", optics=optics, **place)))
    status, printed, _ = colorvtv(f"deblur {source} {output} --psf optical --json{flags}")
    assert (status, "Channel 1 was left as it is" in printed) == (0, True)
    stored, metadata = read_image(output)
    result = np.moveaxis(np.asarray(stored), metadata.axes.index("C"), 0)
    np.testing.assert_array_equal(result[0], bright)
    alone = expected(cv.OpticalPSF(1.4, emission, kind="confocal", excitation=470))
    assert rms(result[1] - alone) < 0.03 * rms(IMAGE - alone)
    assert cv.Recipe.load(output).psf.wavelength == (0, emission)


def test_missing_samples_of_transmitted_light_do_not_spoil_the_result():
    image, psf = np.stack([IMAGE[8], IMAGE[8]]).astype("u2"), cv.OpticalPSF(1.4, (0, 520))
    hole = np.zeros(image.shape, bool)
    hole[:, 5, 5] = True
    recipe = cv.Recipe("deblur", psf=psf, axes="CYX", spacing=VOXEL[1:], mask=hole, dtype="f4")
    result = recipe.run(image).image
    np.testing.assert_array_equal(result[0][~hole[0]], image[0][~hole[0]])
    assert np.isfinite(result).all()


def test_a_psf_file_with_another_voxel_size_is_resampled(colorvtv):
    write("a.tif", IMAGE, VOXEL)
    write("psf.tif", CONFOCAL.kernel(np.divide(VOXEL, 2)), np.divide(VOXEL, 2))
    status, printed, _ = colorvtv("deblur a.tif b.tif --psf psf.tif --json")
    assert status == 0
    assert "resampled" in printed
    assert psnr(tifffile.imread("b.tif"), TRUTH) > psnr(expected(CONFOCAL), TRUTH) - 0.5
