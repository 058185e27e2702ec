"""The choices that are made once for a whole image, so that all its parts are treated alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.core.voxels import VoxelSize
from napari_colorvtv.imaging import optics_fit
from napari_colorvtv.imaging.masks import fit_mask
from napari_colorvtv.pipeline.fields import AnyRecipe
from napari_colorvtv.pipeline.plan import Plan, mended, oriented, shifted
from napari_colorvtv.pipeline.sampling import BlockSample
from napari_colorvtv.pipeline.source import Source
from napari_colorvtv.pipeline.tasks import task_of
from napari_colorvtv.pipeline.warnings import noise_warnings
from napari_colorvtv.solver.method import Settings
from napari_colorvtv.solver.methods.richardson_lucy import MultiscaleRichardsonLucy
from napari_colorvtv.solver.terms.fidelities import NoiseBall
from napari_colorvtv.solver.terms.forward import Convolution

_CHOSEN = ("weight", "strength", "noise", "fidelity", "bounds", "refit", "value_range")


class _Mended(Sequence[Planes]):
    """The sample as the solver gets the image. It too reads nothing until it is used."""

    def __init__(self, sample: Iterable[Planes], settings: Settings) -> None:
        self._sample, self._settings = sample, settings

    def __getitem__(self, index: Any) -> Any:
        return self._blocks[index]

    def __len__(self) -> int:
        return len(self._blocks)

    @cached_property
    def _blocks(self) -> list[Planes]:
        return [mended(block, self._settings) for block in self._sample]


def _with_columns(sample: BlockSample) -> Iterator[Planes]:
    yield from sample
    yield from (own for own in sample.columns() if own.shape != sample[0].shape)


def resolve(recipe: AnyRecipe, source: Source, monitor: Monitor) -> AnyRecipe:
    """The recipe with all that it leaves open filled in. Resolving that again changes nothing."""
    plan = Plan.of(recipe, source.pixels)
    recipe = replace(recipe, axes=plan.axes.letters)
    if isinstance(recipe.mask, np.ndarray):
        recipe = recipe._with_findings(mask=fit_mask(recipe.mask, plan.axes))
    elif recipe.mask == "saturated" and recipe.saturation is None:
        recipe = recipe._with_findings(saturation=source.saturation(plan))
    plan = replace(plan, recipe=recipe)

    method, settings, sample, pedestal = plan.method, plan.settings, source.sample(plan), 0.0
    # Noise that is given is measured too, in order to contradict it.
    in_ball = isinstance(settings.fidelity, NoiseBall) and task_of(recipe).restores
    needs_noise, measured = method._needs_noise(settings), None
    optics = optics_fit.left_open(recipe.psf, settings.shape)
    if needs_noise or in_ball or optics or method._needs_range(settings):
        value_range, pedestal = settings.value_range or sample.value_range, sample.pedestal
        settings = shifted(replace(settings, value_range=value_range), -pedestal)
    if needs_noise or in_ball or optics:
        with monitor.part(0, 0.3):
            measured = source.noise(plan, monitor)
    if measured is not None and needs_noise and settings.noise is None:
        settings = replace(settings, noise=measured.model)
    if optics and measured is not None:
        with monitor.part(0.3, 0.7):
            known = replace(settings, noise=settings.noise or measured.model)
            voxel = VoxelSize.along_zyx(recipe.spacing, plan.axes)
            blocks, columns = (_Mended(own, known) for own in (sample, sample.columns()))
            psf = optics_fit.fitted(optics, blocks, columns, known, voxel, monitor)
        recipe = recipe._with_findings(psf=psf)
        settings = replace(settings, operator=Plan.of(recipe, source.pixels).settings.operator)
    with monitor.part(0.7, 1):
        is_thick = isinstance(settings.operator, Convolution) and settings.operator.by_depth
        parts = _with_columns(sample) if is_thick else sample
        method, settings = method._resolve(_Mended(parts, settings), settings, monitor)
    if optics and isinstance(method, MultiscaleRichardsonLucy) and method.sharpened:
        recipe = recipe._with_findings(psf=optics_fit.kept(recipe.psf, method.sharpened))
    monitor.warnings += [*plan.psf_remarks.warnings, *method._warnings()]
    if measured is not None:
        monitor.warnings += noise_warnings(method, settings, measured)
    settings = shifted(settings, pedestal)
    settings = replace(settings, noise=settings.noise and oriented(settings.noise, plan.axes))
    chosen = {name: getattr(settings, name) for name in _CHOSEN}
    return recipe._with_findings(**chosen, **task_of(recipe).fields_of(method))
