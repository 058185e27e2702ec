"""A check of a measured noise model by what denoising with it removes.

Noise cannot be told from its neighbors, so where an image is flattest, nearly all of it comes off.
If much less comes off even there, what was measured has a structure, and may be the specimen's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.method import Settings
from napari_colorvtv.solver.methods.automatic.denoising import Automatic
from napari_colorvtv.solver.methods.automatic.scales import local_mean
from napari_colorvtv.solver.noise import NoiseModel
from napari_colorvtv.solver.noise.blocks import middle_planes
from napari_colorvtv.solver.noise.levels import has_flat_areas
from napari_colorvtv.solver.noise.lost_lines import without_lost_lines
from napari_colorvtv.solver.terms.missing import completed

_SMALLEST = 48
_TRIED = 3, 192
"""How many planes, and how much of each side, are denoised for the check."""
_FLATTEST = 0.3
# Fitted on the tuning scenes of the stress benchmark.
_REMOVED, _DISCOUNTS = (0.12, 0.2, 0.4), (0.25, 0.55, 1.0)
"""The share of the model's variance that comes off, and the share of σ that is then relied on."""


def checked(sample: Sequence[Planes], noise: NoiseModel, monitor: Monitor) -> NoiseModel:
    """The model, with a `discount` if it does not hold up."""
    if sample[0].ndim < 3 or min(sample[0].shape[-2:]) < _SMALLEST or not any(noise.sigma):
        return noise
    planes = [without_lost_lines(p, noise.lost_value) for p in middle_planes(sample, *_TRIED)]
    if not (textured := np.flatnonzero(~has_flat_areas(sample, noise)).tolist()):
        return noise
    discount = np.ones(len(noise.sigma))
    for channel in textured:
        own = replace(noise._of_channels([channel]), row_offsets=None, column_offsets=None)
        shares = [_removed_share(plane[[channel]], own, monitor) for plane in planes]
        discount[channel] = np.interp(max(shares), _REMOVED, _DISCOUNTS)
    return noise if (discount == 1).all() else replace(noise, discount=tuple(discount))


def _removed_share(plane: Planes, noise: NoiseModel, monitor: Monitor) -> float:
    """Of the model's variance, where the result is flattest."""
    known, data = ~np.isnan(plane), completed(plane)
    if not known.any():
        return 0.0
    settings = Settings(spacing=(1.0, 1.0), noise=noise, shape=data.shape[1:])
    method, settings = Automatic()._resolve([data], settings, monitor.aside())
    result = method._restore(data, settings, monitor.aside())
    variance = noise.variance(result)
    contrast = (local_mean(np.square(result - local_mean(result, 7)), 9) / variance)[known]
    removed = (np.square(data - result) / variance)[known]
    return float(removed[contrast <= np.quantile(contrast, _FLATTEST)].mean(dtype=float))
