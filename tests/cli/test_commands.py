import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image
from tifffile import imread

import napari_colorvtv as cv
from napari_colorvtv.files import ImageFile, Metadata, read_image, write_image
from napari_colorvtv.imaging.psf import MotionPSF

CHANNEL = "--method channel --weight 8"


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--strength 1.5", {"strength": 1.5}),
        (
            "--method opponent --alpha 1 --beta 0.5 --weight 5 --no-isotropic",
            {"method": cv.OpponentTV(alpha=1, beta=0.5, isotropic=False), "weight": 5},
        ),
        (
            "--method tgv --luminance 0.25 --weight 5 --dtype float32",
            {"method": cv.TGV(cv.DecorrelatedTV(0.25)), "weight": 5, "dtype": "float32"},
        ),
        (
            "--method channel --fidelity poisson --gain 2 --offset -5 --bounds 10,200",
            {"method": cv.ChannelTV(), "fidelity": cv.Poisson(2, -5), "bounds": (10, 200)},
        ),
        (
            "--Method Vectorial --norm Frobenius --WEIGHT 8 --dtype Float32",
            {"method": cv.VectorialTV(), "weight": 8, "dtype": "float32"},
        ),
        (f"{CHANNEL} --bounds 90,", {"method": cv.ChannelTV(), "weight": 8, "bounds": (90, None)}),
        (f"{CHANNEL} --bounds ,90", {"method": cv.ChannelTV(), "weight": 8, "bounds": (None, 90)}),
    ],
)
def test_flags_mean_what_the_function_means(colorvtv, noisy, flags, settings):
    assert colorvtv(f"denoise noisy.tif out.tif {flags}").status == 0
    np.testing.assert_array_equal(imread("out.tif"), cv.denoise(noisy, **settings), strict=True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method nope", "--method must be one of"),
        ("--method channel --alpha 1", "--alpha belongs to opponent, not to channel"),
        ("--weight much", "weight must be"),
        ("--weight -1", "weight must be"),
        ("--noise 0,05", "decimal point"),
        ("--weight 0,5", "decimal point"),
        ("--wieght 1", "--weight"),
        ("--axes YX", "names 2 axes"),
        ("--format png", "contradicts"),
    ],
)
def test_a_wrong_flag_gives_one_line(colorvtv, noisy, tmp_path, flags, message):
    status, _, (line,) = colorvtv(f"denoise noisy.tif out.tif {flags}")
    assert status != 0
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["noisy.tif"]


def test_deblur(colorvtv, noisy, tmp_path):
    (tmp_path / "psf.csv").write_text("0;0,5\n0,25;0,25\n")
    for text, psf in (("psf.csv", [[0, 0.5], [0.25, 0.25]]), ("motion:3,45", MotionPSF(3, 45))):
        assert colorvtv(f"deblur noisy.tif out.tif --psf {text} {CHANNEL} --overwrite").status == 0
        expected = cv.deblur(noisy, psf, cv.ChannelTV(), weight=8)
        np.testing.assert_array_equal(imread("out.tif"), expected)


@pytest.mark.parametrize(
    ("psf", "stated", "note"),
    [
        ("gaussian:1,5", "Gaussian, with sigma 1 × 5", "for one, write 1.5"),
        ("Gaussian:1.5", "Gaussian, with sigma 1.5", None),
        ("disk:3", "with radius 3", None),
        ("psf.csv", "measures 2 × 3", None),
    ],
)
def test_the_summary_states_the_psf(colorvtv, noisy, tmp_path, psf, stated, note):
    (tmp_path / "psf.csv").write_text("0,1,2\n0.1,0.3,0.1\n0.1,0.3,0.1\n")
    status, out, notes = colorvtv(f"deblur noisy.tif out.tif --psf {psf} {CHANNEL}")
    assert status == 0
    assert stated in out
    assert [line.endswith(note) for line in notes] == ([True] if note else [])


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        ("disc:2,5", "decimal point"),
        ("motion:9,5,10", "decimal point"),
        ("box:3", "one of gaussian"),
    ],
)
def test_a_wrong_psf_gives_one_line(colorvtv, noisy, psf, message):
    (line,) = colorvtv(f"deblur noisy.tif out.tif --psf {psf}").errors
    assert message in line


def test_the_mask_nan_in_any_case(colorvtv):
    tifffile.imwrite("a.tif", np.where(np.eye(9), np.nan, 5).astype(np.float32))
    assert colorvtv("Inpaint a.tif out.tif --mask NaN --method channel").status == 0
    np.testing.assert_allclose(imread("out.tif"), 5, rtol=1e-3)


def test_a_setting_without_effect_gets_a_note(colorvtv, noisy):
    cv.Recipe(method=cv.ChannelTV(), weight=8, strength=2, gain=5).save("a.toml")
    gain, strength = colorvtv("run a.toml noisy.tif out.tif").errors
    assert "gain has no effect" in gain
    assert "strength has no effect" in strength
    np.testing.assert_array_equal(imread("out.tif"), cv.denoise(noisy, cv.ChannelTV(), weight=8))


def test_inpaint_and_again_from_the_result_alone(colorvtv, noisy):
    mask = np.random.default_rng(0).random(noisy.shape[:2]) < 0.2
    Image.fromarray(mask).convert("RGB").save("mask.png")
    assert colorvtv("inpaint noisy.tif out.tif --mask mask.png").status == 0
    np.testing.assert_array_equal(imread("out.tif"), cv.inpaint(noisy, mask))
    assert colorvtv("run out.tif noisy.tif again.tif").status == 0
    np.testing.assert_array_equal(imread("again.tif"), imread("out.tif"))


def test_decompose_writes_three_parts(colorvtv, noisy):
    Image.fromarray(noisy).save("a.png")
    assert colorvtv("decompose a.png parts").status == 0
    parts = [imread(f"parts/a_{part}.tif") for part in ("cartoon", "texture", "residual")]
    np.testing.assert_allclose(sum(parts), noisy, atol=1e-3)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_each_part_keeps_the_alpha(colorvtv, noisy, name):
    write_image(name, ImageFile(np.dstack([noisy, noisy[..., 0]]), Metadata(axes="YXS")))
    assert colorvtv(f"decompose {name} out.tif").status == 0
    parts = np.array([imread(f"out_{part}.tif") for part in ("cartoon", "texture", "residual")])
    np.testing.assert_array_equal(parts[..., 3], [noisy[..., 0]] * 3)
    np.testing.assert_allclose(parts[..., :3].sum(axis=0), noisy, atol=1e-3)


def test_a_mask_file_is_laid_over_the_image_by_its_axes(colorvtv):
    image = np.full((2, 2, 24, 24), 100, np.uint8)
    image[..., 5:9, 5:9] = 200
    write_image("a.tif", ImageFile(image, Metadata(axes="TCYX")))
    mask = np.zeros((2, 24, 24), np.uint8)
    mask[0, 5:9, 5:9] = 1
    for axes, filled in (("CYX", [[100, 200], [100, 200]]), ("TYX", [[100, 100], [200, 200]])):
        write_image(f"{axes}.tif", ImageFile(mask, Metadata(axes=axes)))
        line = f"inpaint a.tif out.tif --mask {axes}.tif --method channel"
        if axes == "TYX":
            assert "other settings" in colorvtv(line).errors[0]
        assert colorvtv(f"{line} --overwrite").status == 0
        assert imread("out.tif")[..., 6, 6].tolist() == filled


@pytest.mark.parametrize("size", [3, 4])
def test_a_psf_file_is_laid_over_the_image_by_its_axes(colorvtv, noisy, size):
    psf = np.random.default_rng(0).random((3, size, size), np.float32)
    write_image("psf.ome.tif", ImageFile(psf, Metadata(axes="CYX")))
    assert colorvtv(f"deblur noisy.tif out.tif --psf psf.ome.tif {CHANNEL}").status == 0
    expected = cv.deblur(noisy, np.moveaxis(psf, 0, -1), cv.ChannelTV(), weight=8)
    np.testing.assert_array_equal(imread("out.tif"), expected)


def test_a_series_that_a_zarr_does_not_have_is_refused(colorvtv, noisy):
    write_image("a.zarr", read_image("noisy.tif"))
    for name in ("a.zarr", "a.zarr/0"):
        assert "no image number 5" in colorvtv(f"denoise {name} out.tif --series 5").errors[0]


@pytest.mark.parametrize("name", ["noisy.tif", "noisy.zarr"])
def test_gamma_noise_and_compare(colorvtv, noisy, name):
    write_image("noisy.zarr", read_image("noisy.tif"))
    assert colorvtv(f"gamma {name} gamma.tif").status == 0
    red, green, blue = np.moveaxis(noisy.astype(float), -1, 0)
    expected = (red - green) ** 2 + (green - blue) ** 2 + (blue - red) ** 2
    np.testing.assert_allclose(imread("gamma.tif"), expected, rtol=1e-4, atol=1e-2)

    (entry,) = json.loads(colorvtv(f"noise {name} --json").out)["files"]
    assert entry["sigma"] == pytest.approx([12] * 3, rel=0.25)

    tifffile.imwrite("other.tif", noisy ^ 1)
    assert json.loads(colorvtv(f"compare {name} other.tif --json").out)["psnr"] == pytest.approx(
        48.1308
    )
    assert json.loads(colorvtv(f"compare {name} noisy.tif --json").out)["psnr"] is None


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.ome.zarr", "out.png"])
def test_a_result_can_be_made_again(colorvtv, noisy, name):
    (report,) = json.loads(colorvtv(f"denoise noisy.tif {name} --method opponent --json").out)[
        "files"
    ]
    assert report["converged"]
    data, metadata = read_image(name)
    assert metadata.provenance.version == cv.__version__
    assert cv.Recipe.from_toml(colorvtv(f"recipe {name}").out).weight == report["recipe"]["weight"]
    assert colorvtv(f"run {name} noisy.tif again.tif").status == 0
    np.testing.assert_array_equal(imread("again.tif"), np.asarray(data))


STACK = np.random.default_rng(0).poisson(50, (5, 2, 24, 20)).astype(np.uint16)


@pytest.mark.parametrize(
    ("saved", "meant"),
    [
        ({}, {"axes": "ZCYX", "spacing": (2, 1, 1)}),
        ({"axes": "CZYX", "spacing": (3, 1, 1)}, {"axes": "ZCYX", "spacing": (3, 1, 1)}),
        ({"axes": "CQYX", "spacing": (1, 1)}, {"axes": "TCYX"}),
        ({"axes": "YXS"}, {"axes": "TCYX"}),
    ],
)
def test_a_recipe_is_fitted_to_the_axes_of_the_file(colorvtv, saved, meant):
    scale, units = {"Z": 0.5, "Y": 0.25, "X": 0.25}, dict.fromkeys("ZYX", "micrometer")
    write_image("a.tif", ImageFile(STACK, Metadata(axes="ZCYX", scale=scale, units=units)))
    cv.Recipe(method=cv.VectorialTV(), weight=5, **saved).save("recipe.toml")
    assert colorvtv("run recipe.toml a.tif out.tif").status == 0
    data, metadata = read_image("out.tif")
    np.testing.assert_array_equal(data, cv.denoise(STACK, cv.VectorialTV(), weight=5, **meant))
    assert (metadata.axes, metadata.scale) == ("ZCYX", scale)


def test_an_unnamed_axis_is_a_series_and_the_command_says_so(colorvtv):
    tifffile.imwrite("a.tif", volume := STACK[:, 0])
    (note,) = colorvtv(f"denoise a.tif planes.tif {CHANNEL}").errors
    assert "series of planes" in note
    assert "--axes ZYX" in note
    assert not colorvtv(f"denoise a.tif volume.tif {CHANNEL} --axes zyx --spacing 2,1,1").errors
    for name, settings in (
        ("planes", {"axes": "TYX"}),
        ("volume", {"axes": "ZYX", "spacing": (2, 1, 1)}),
    ):
        expected = cv.denoise(volume, cv.ChannelTV(), weight=8, **settings)
        np.testing.assert_array_equal(imread(f"{name}.tif"), expected)


@pytest.mark.parametrize("command", ["denoise", "deblur", "inpaint", "decompose", "enhance", "run"])
def test_help(colorvtv, command):
    status, out, _ = colorvtv(f"{command} --help")
    assert status == 0
    assert "OME-Zarr" in out


def test_the_module_runs_without_qt(noisy, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "napari_colorvtv", "denoise", "noisy.tif"]
    ran = subprocess.run(
        [*command, "out.tif", *CHANNEL.split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "tifffile" in imported
    assert not imported & {"napari", "qtpy", "magicgui", "dask", "zarr"}
