import dataclasses
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import napari_colorvtv as cv
from napari_colorvtv import Recipe
from napari_colorvtv.core import limits
from napari_colorvtv.core.parameters import Number, Value, parameter
from napari_colorvtv.files import ImageFile, Metadata, Provenance, write_image
from napari_colorvtv.solver.method import Method
from napari_colorvtv.solver.terms.fidelities import Fidelity
from tests.movies import APART

STORED = Path(__file__).parents[1] / "fixtures" / "recipe-version-1.toml"
MEANT = Recipe(
    "deblur",
    cv.TGV(cv.DecorrelatedTV(luminance=0.25), balance=0.4),
    weight=0.1 + 0.2,
    strength=1.5,
    noise=(1.0, 2.0, 3.0),
    fidelity=cv.Impulse(s=1.0),
    bounds=(0.0, None),
    axes="CYX",
    spacing=(0.5, 0.25),
    dtype="float32",
    tol=0.001,
    max_iter=700,
    psf=np.arange(25).reshape(5, 5) / 300,
    mask=np.eye(3, 11, dtype=bool),
)


def test_a_file_of_version_1_keeps_its_meaning():
    assert Recipe.load(STORED) == MEANT


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_a_windows_editor(tmp_path, encoding):
    text = "# 0.5 µm – Müller\n" + STORED.read_text(encoding="utf-8")
    (path := tmp_path / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert Recipe.load(path) == MEANT


@pytest.mark.parametrize(
    "kind",
    [
        kind
        for kind in Value.registry.values()
        if issubclass(kind, Method | Fidelity)
        and all(field.default is not dataclasses.MISSING for field in dataclasses.fields(kind))
    ],
)
def test_every_method_and_fidelity_comes_back(kind):
    recipe = Recipe(**{"method" if issubclass(kind, Method) else "fidelity": kind()})
    assert Recipe.from_toml(recipe.to_toml()) == recipe


@given(
    st.floats(0, allow_infinity=False),
    arrays(
        float, array_shapes(max_side=6), elements=st.floats(allow_nan=False, allow_infinity=False)
    ),
    arrays(bool, array_shapes(max_side=9)),
)
def test_numbers_and_arrays_come_back_bit_for_bit(weight, psf, mask):
    recipe = Recipe("deblur", weight=weight, psf=psf, mask=mask)
    assert Recipe.from_toml(recipe.to_toml()) == recipe


def test_a_resolved_recipe_comes_back(tmp_path):
    image = np.random.default_rng(0).poisson(np.linspace(5, 200, 3 * 64**2)).reshape(64, 64, 3)
    resolved = Recipe().resolve(image)
    resolved.save(tmp_path / "a.toml")
    assert Recipe.load(tmp_path / "a.toml") == resolved


def test_a_large_mask_takes_little_room():
    mask = np.zeros((4000, 4000), bool)
    mask[1000:1500, 2000:2300] = True
    assert len(Recipe("inpaint", mask=mask).to_toml()) < 10_000


def test_a_short_file_written_by_hand():
    assert Recipe.from_toml('version = 1\nmethod = "opponent"') == Recipe(method=cv.OpponentTV())


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (
            'Task = "Deblur"\n[PSF]\nKind = "gaussian"\nSigma = 2',
            Recipe("deblur", psf=cv.GaussianPSF(2)),
        ),
        ('task = "deblur"\npsf = "Disk"', Recipe("deblur", psf=cv.DiscPSF())),
        (
            'task = "INPAINT"\nmask = "NaN"\ndtype = "Float32"',
            Recipe("inpaint", mask="nan", dtype="f4"),
        ),
        (
            'bounds = [0, "Auto"]\nfidelity = "Poisson"',
            Recipe(method=APART, bounds=(0, None), fidelity=cv.Poisson()),
        ),
        ('gain = 3.0\ndetail = "all"', Recipe(method=APART)),
    ],
)
def test_names_as_people_write_them(text, meant):
    assert Recipe.from_toml(f"version = 1\n{text}") == meant


def test_a_parameter_of_ones_own_may_have_capitals(monkeypatch):
    monkeypatch.setattr(Value, "registry", dict(Value.registry))

    class Mine(cv.ChannelTV, key="Mine"):
        K: float = parameter(Number("A constant."), default=1.0)

    assert Recipe.from_toml(Recipe(method=Mine(K=2)).to_toml()).method.K == 2


def test_what_was_saved_opens_even_with_an_idle_setting():
    assert Recipe.from_toml(Recipe(gain=2.5).to_toml()) == Recipe(gain=2.5)


def test_the_mask_in_a_result_may_be_as_large_as_its_image(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_MASK_ENTRIES", 50)
    recipe = Recipe("inpaint", mask=np.eye(8, dtype=bool))
    metadata = Metadata(axes="YX", provenance=Provenance("1.0", recipe.to_toml()))
    write_image(tmp_path / "a.tif", ImageFile(np.zeros((8, 8)), metadata))
    assert Recipe.load(tmp_path / "a.tif") == recipe
    with pytest.raises(ValueError, match="the limit is 50"):
        Recipe.from_toml(recipe.to_toml())


PACKED = 'version = 1\n[mask]\ndata = "eJxjAAAAAQAB"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("weight = 1", "version is missing"),
        (
            'version = 2\nplugin_version = "9.1"\nnovelty = 1',
            r"version = 2 \(from .* 9.1\) is newer",
        ),
        ('version = "1"', "version must be a whole number"),
        ("version = 1\nwieght = 1", "unknown key 'wieght'; did you mean 'weight'"),
        ('version = 1\n[method]\nkind = "opponent"\nalfa = 1', "unknown key 'method.alfa'"),
        ('version = 1\n[method]\nkind = "channel"\nweight = 1', "belongs above the first"),
        ('version = 1\n[method]\nkind = "oponent"', "did you mean 'opponent'"),
        ("version = 1\n[method]\nalpha = 1", "method.kind is missing"),
        ('version = 1\n[method]\nkind = "opponent"\np = 7', r"in \[method\], p must be .* got 7"),
        ('version = 1\n[method]\nkind = "poisson"', "method must be"),
        ('version = 1\nweight = "heavy"', "weight must be .* got 'heavy'"),
        ('version = 1\nfidelity = "poisson"\ngain = 2.5', r"gain has no effect.*\[fidelity\]"),
        ('version = 1\nfidelity = "poisson"\ngain = 3.0', "gain has no effect"),
        ("version = 1\ntexture_weight = 4", "texture_weight has no effect.*decompose"),
        ('version = 1\n[fidelity]\nkind = "gaussian"\nsigma = 1', "has no settings"),
        ("version = 1\nweight = 1\nWeight = 2", "'weight' stands twice"),
        ("version = 1\nweight = 0,5", "not valid TOML.*line 2"),
        ("version = 1\ntask = “deblur”", "curly quotes"),
        (PACKED + 'shape = [9]\ndtype = "bool"', "mask.data is damaged"),
        (PACKED + 'shape = [1000000000, 1000000]\ndtype = "bool"', "the limit is 1,073,741,824"),
        (PACKED + 'shape = [1]\ndtype = "object"', "mask.dtype must name a real type"),
    ],
)
def test_an_error_names_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        Recipe.from_toml(text)


@pytest.mark.parametrize("key", ["method", "weight", "psf", "dtype", "method.kind"])
def test_loading_runs_no_code(tmp_path, key):
    trace = (tmp_path / "ran").as_posix()
    with pytest.raises(ValueError, match=key.partition(".")[0]):
        Recipe.from_toml(f"version = 1\n{key} = \"open('{trace}', 'w')\"")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("psf", ["gaussian:1.5", "beads/psf.tif"])
def test_a_psf_written_as_on_the_command_line_is_explained(psf):
    with pytest.raises(ValueError, match=r"as for --psf.*kind = "):
        Recipe.from_toml(f'version = 1\ntask = "deblur"\npsf = "{psf}"')
