"""What is exported, how it explains itself, and what the first release promised."""

import ast
import dataclasses
import importlib
import inspect
import pickle
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import napari_colorvtv as cv
from napari_colorvtv import _released_paths
from napari_colorvtv.extension import Prior, Term, gradient
from tests.measures import portrait, with_noise

CLASSES = [kind for name in cv.__all__ if inspect.isclass(kind := getattr(cv, name))]
SOURCES = list(Path(cv.__file__).parent.rglob("*.py"))
NOISY = with_noise(portrait(24), 0.05)


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_help_explains_every_parameter(kind):
    if hasattr(kind, "parameters"):
        names = [name for name, entry in kind.parameters().items() if not entry.hidden]
    elif dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
    else:
        names = getattr(kind, "_fields", [])
    prose, _, section = inspect.getdoc(kind).partition("\nParameters\n----------")
    assert len(prose) > 20
    assert [name for name in names if f"\n{name} : " not in section] == []


@pytest.mark.parametrize("kind", [k for k in CLASSES if issubclass(k, Prior) and k is not Prior])
def test_a_prior_gives_its_formula_and_its_source(kind):
    assert "J = " in kind.__doc__
    assert "\nReferences\n" in kind.__doc__


def test_what_users_receive_is_exported():
    seen = []
    result = cv.Recipe("decompose").run(NOISY, callback=seen.append)
    received = result, *result, seen[0], cv.compare(NOISY, NOISY)
    assert {type(value) for value in received} <= set(CLASSES)
    with pytest.raises(cv.RecipeError):
        cv.Recipe.from_toml("")


class Public(Prior):
    def add_terms(self, energy, channels):
        for channel in channels:
            energy.add(1.0, Term.of([gradient(channel, energy.spacing)]))


class Released(Prior):
    title = "Released"

    def _add_terms(self, energy, channels):
        Public()._add_terms(energy, channels)


class Doubled(cv.ChannelTV):
    def _add_terms(self, energy, channels):
        super()._add_terms(energy, channels)
        super()._add_terms(energy, channels)


@pytest.mark.parametrize(
    ("prior", "weight"), [(Public(), 0.1), (Released(), 0.1), (Doubled(), 0.05)]
)
def test_a_prior_of_ones_own_under_either_name_of_the_hook(prior, weight):
    expected = cv.denoise(NOISY, cv.ChannelTV(), weight=0.1, tol=1e-5)
    np.testing.assert_allclose(
        cv.denoise(NOISY, prior, weight=weight, tol=1e-5), expected, atol=2e-3
    )


def test_the_import_paths_of_the_first_manual():
    from napari_colorvtv.solver.parameters import Number, parameter
    from napari_colorvtv.solver.stencils import gradient

    from napari_colorvtv import extension
    from napari_colorvtv.solver.priors import Prior
    from napari_colorvtv.solver.terms import Term

    for released in Number, parameter, Prior, gradient, Term:
        assert released is getattr(extension, released.__name__)


@pytest.mark.parametrize(("old", "new"), _released_paths.MOVED.items())
def test_a_moved_module_is_one_module(old, new):
    released, present = (importlib.import_module(f"napari_colorvtv.{name}") for name in (old, new))
    assert released is present


def test_moved_modules_are_attributes_after_a_plain_import():
    program = "import napari_colorvtv as vtv; vtv.recipe.Report, vtv.solver.stencils.gradient"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_pickle_of_the_first_release_opens():
    stored = (Path(__file__).with_name("fixtures") / "version-1" / "recipe.pickle").read_bytes()
    expected = cv.Recipe("deblur", cv.ColorBregman(), fidelity=cv.Gaussian(), psf=cv.DiscPSF())
    assert dataclasses.replace(pickle.loads(stored)) == expected


def test_only_what_plays_the_same_part_shares_a_name():
    modules = Counter(path.stem for path in SOURCES)
    same_part = {"__init__", "base", "reading", "widget", "writing"}
    assert {name for name, count in modules.items() if count > 1} <= same_part
    trees = (ast.parse(path.read_bytes()) for path in SOURCES)
    classes = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in classes.items() if count > 1] == []
