"""Modules that have moved stay importable where a release had them, for programs and pickles."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

_PACKAGE = "napari_colorvtv."
MOVED = {
    "degrade": "imaging.degradations",
    "psf": "imaging.psf",
    "recipe": "pipeline.recipe",
    "recipe_format": "pipeline.recipe_format",
    "samples": "imaging.examples",
    "solver.automatic": "solver.methods.automatic",
    "solver.automatic.method": "solver.methods.automatic.denoising",
    "solver.bregman": "solver.methods.bregman",
    "solver.chromaticity": "solver.methods.chromaticity",
    "solver.energy": "solver.terms.energy",
    "solver.fidelities": "solver.terms.fidelities",
    "solver.monitor": "core.monitor",
    "solver.norms": "solver.terms.norms",
    "solver.parameters": "core.parameters",
    "solver.priors.operator": "solver.priors.custom_operator",
    "solver.stencils": "solver.terms.stencils",
    "solver.threads": "core.threads",
    "solver.wavelet": "solver.methods.wavelet",
    "widgets.bregman": "widgets.restore.color_bregman",
    "widgets.methods": "widgets.restore.by_method",
    "widgets.restoration": "widgets.restore.base",
    "widgets.tasks": "widgets.restore.by_task",
    "widgets.try_all": "widgets.restore.try_all",
    "widgets.vector_field": "widgets.restore.vector_field",
}
"""Those that define what users name, receive or subclass."""


class _Redirection:
    """A finder and a loader. Their base classes are slow to import."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(name, cast(Any, self)) if moved else None

    def create_module(self, spec: ModuleSpec) -> None:
        """The usual one will do."""

    def exec_module(self, module: ModuleType) -> None:
        # An import gives whatever is under its name afterward, so both paths lead to one module.
        name = module.__name__
        sys.modules[name] = import_module(_PACKAGE + MOVED[name.removeprefix(_PACKAGE)])


def _attribute(package: str, name: str) -> ModuleType:
    """The release imported its modules with the package, which made them its attributes."""
    if f"{package}.{name}".removeprefix(_PACKAGE) not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")


def install() -> None:
    # First, because an upgrade leaves folders of cached kernels, which would pass for packages.
    sys.meta_path.insert(0, _Redirection())
    for package in _PACKAGE[:-1], _PACKAGE + "solver":
        vars(import_module(package))["__getattr__"] = partial(_attribute, package)
