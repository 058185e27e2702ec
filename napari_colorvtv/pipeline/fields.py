"""What a recipe says: what was asked, and apart from that what a run filled in."""

from dataclasses import KW_ONLY, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from napari_colorvtv.core.parameters import Choice, Flag, Nested, Number, Value, parameter, same
from napari_colorvtv.imaging.masks import Mask
from napari_colorvtv.imaging.optics import OpticalPSF
from napari_colorvtv.imaging.psf import GeneratedPSF
from napari_colorvtv.imaging.sizes import in_micrometers
from napari_colorvtv.pipeline import options
from napari_colorvtv.solver.iteration.settings import DEFAULT_MAX_ITER, DEFAULT_TOL
from napari_colorvtv.solver.method import Method
from napari_colorvtv.solver.noise import NoiseModel
from napari_colorvtv.solver.terms.fidelities import Fidelity

TASK_NAMES = ("denoise", "deblur", "inpaint", "decompose", "enhance_detail")


class _Findings(NamedTuple):
    """What a run measured and chose."""

    asked: dict[str, Any]
    """What stood in each field that it filled."""
    found: dict[str, Any]
    premises: tuple[Any, ...]
    """The choices under which it did so."""


class RecipeFields(Value):
    """A resolved recipe shows its findings in its fields, where they bind a run like anything
    that was asked. It also remembers them as findings: a copy with another task, mask, noise or
    fidelity, or with a blur added or taken away, has what was asked in their place again.
    """

    task: str = parameter(Choice("What to do.", choices=TASK_NAMES), default="denoise")
    method: Method | None = parameter(
        Nested("How to do it. By default the best way.", kinds=(Method,), optional=True),
        default=None,
    )
    _: KW_ONLY
    weight: float | None = parameter(
        Number(
            "The weight λ of the prior. By default chosen from the noise.", low=0, optional=True
        ),
        default=None,
    )
    strength: float = parameter(
        Number("Multiplies the chosen weight: 1 is the best guess, more is smoother.", low=0),
        default=1.0,
    )
    noise: NoiseModel | float | tuple[float, ...] | np.ndarray | None = parameter(
        options.NoiseLevel("The noise's σ, one for each channel, or a covariance.", optional=True),
        default=None,
    )
    fidelity: Fidelity | None = parameter(
        Nested("The kind of noise.", kinds=(Fidelity,), optional=True), default=None
    )
    bounds: tuple[float | None, float | None] | None = parameter(
        options.Interval("The lowest and the highest value allowed.", optional=True), default=None
    )
    axes: str | None = parameter(
        options.Letters("A letter for each axis, such as TZCYX.", optional=True), default=None
    )
    spacing: tuple[float, ...] | None = parameter(
        options.Spacing("The voxel size along each spatial axis.", optional=True), default=None
    )
    dtype: str | None = parameter(
        options.DataType(
            "The type of the result. By default the input's, or float32 if that would lose light "
            "or cut off peaks.",
            optional=True,
        ),
        default=None,
    )
    tol: float = parameter(
        Number("Stop when the duality gap is this share of the energy.", low=0), default=DEFAULT_TOL
    )
    max_iter: int = parameter(
        Number("Stop after this many iterations in any case.", low=1, integer=True),
        default=DEFAULT_MAX_ITER,
    )
    psf: np.ndarray | GeneratedPSF | None = parameter(
        options.PointSpread("The point-spread function.", optional=True), default=None
    )
    mask: np.ndarray | str | None = parameter(
        Mask("Where data is missing.", optional=True), default=None
    )
    denoise_known: bool | None = parameter(
        Flag("When inpainting, denoise the known samples too.", optional=True), default=None
    )
    gain: float = parameter(Number("How many times detail is magnified.", low=0), default=3.0)
    detail: str = parameter(
        Choice("Magnify all detail, or that in the color only.", choices=("all", "color")),
        default="all",
    )
    texture_weight: float | None = parameter(
        Number("The weight μ: the larger, the more counts as texture.", low=0, optional=True),
        default=None,
    )
    value_range: tuple[float, float] | None = parameter(
        options.Interval("The image's smallest and largest value.", optional=True, hidden=True),
        default=None,
    )
    saturation: float | None = parameter(
        Number("The value from which on a sample is saturated.", optional=True, hidden=True),
        default=None,
    )
    refit: str | None = parameter(
        Choice(
            "The light that a prior's result gets back.",
            choices=("total", "spots"),
            optional=True,
            hidden=True,
        ),
        default=None,
    )
    psf_spacing: tuple[float, ...] | None = parameter(
        options.Spacing(
            "The voxel size of a PSF that is an array, like spacing. By default the image's.",
            optional=True,
        ),
        default=None,
    )
    _findings: _Findings | None = field(default=None, repr=False)

    def _validate(self) -> None:
        if self.value_range is not None and None in self.value_range:
            raise ValueError(f"value_range needs two finite numbers, got {self.value_range}")
        if (findings := self._findings) and not same(findings.premises, self._premises):
            self._drop(findings)
        if not same(self.mask, "saturated"):
            self._set(saturation=None)
        if self._is_in_micrometers:
            self._set(**{n: in_micrometers(getattr(self, n)) for n in ("spacing", "psf_spacing")})
        if self._findings is None:
            self._set(_findings=self._hidden_findings())

    @property
    def _denoises_known(self) -> bool:
        return self.fidelity is not None if self.denoise_known is None else self.denoise_known

    @property
    def _is_in_micrometers(self) -> bool:
        """Whether the size of a voxel counts, and not just its shape. A file holds no unit."""
        return isinstance(self.psf, OpticalPSF) or self.psf_spacing is not None

    def _with_findings(self, **found: Any) -> Self:
        """A copy with what a run has measured and chosen."""
        new = {name: value for name, value in found.items() if not same(value, getattr(self, name))}
        asked = {name: getattr(self, name) for name in new} | self._asked()
        resolved = replace(self, _findings=None, **new)
        found = {name: getattr(resolved, name) for name in asked}
        resolved._set(_findings=_Findings(asked, found, resolved._premises))
        return resolved

    @property
    def _premises(self) -> tuple[Any, ...]:
        known = self.task == "inpaint" and self._denoises_known
        return self.task, known, self.psf is None, self.mask, self.noise, self.fidelity

    def _asked(self) -> dict[str, Any]:
        """What was asked for in the fields that still hold a finding."""
        if self._findings is None:
            return {}
        asked, found, _ = self._findings
        return {name: asked[name] for name in asked if same(getattr(self, name), found[name])}

    def _drop(self, findings: _Findings) -> None:
        asked = self._asked()
        if self.weight is not None and "weight" not in asked:
            # A weight means something only with the energy that it was set for.
            energy = {"method", "fidelity", "bounds", "refit"}
            asked = {name: asked[name] for name in asked.keys() - energy}
        self._set(**asked, _findings=None)
        measured, method = findings.found.get("method"), self.method
        # The method may have been edited, and have brought its measurements along.
        if method and measured and same(method._hidden(), measured._hidden()):
            self._set(method=_unmeasured(method))

    def _hidden_findings(self) -> _Findings | None:
        """A file does not say which fields were asked for. But no one asks for the hidden ones."""
        asked: dict[str, Any] = dict.fromkeys(self._hidden())
        if self.method is not None and self.method._hidden():
            asked["method"] = _unmeasured(self.method)
        if isinstance(self.psf, OpticalPSF) and self.psf._hidden():
            asked["psf"] = self.psf._unfitted()
        found = {name: getattr(self, name) for name in asked}
        return _Findings(asked, found, self._premises) if asked else None

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


AnyRecipe = TypeVar("AnyRecipe", bound=RecipeFields)


def _unmeasured(method: Method) -> Method:
    return replace(method, **dict.fromkeys(method._hidden()))
