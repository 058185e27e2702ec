"""Explain a floor as noise plus texture plus rounding, by the most probable member of `spectra`.

A spectrum alone cannot tell all noise from all texture, so each explanation also has a prior.
White noise is the likeliest. Texture comes in every strength, so it rises from the flattest windows
to the next, which noise does not. And optics seldom leave any at the very highest frequencies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.noise import spectra
from napari_colorvtv.solver.noise.floor import Floor
from napari_colorvtv.solver.noise.forensics import Past
from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats, interpolation
from napari_colorvtv.solver.noise.lapped import ACROSS, DOWN, OBLIQUE

Table = NDArray[np.float32]


@dataclass
class Priors:
    """Negative log probabilities. benchmarks/fit_constants.py refits them."""

    scanned: float = 8.0
    shifted: float = 12.0
    rotated: float = 8.0
    enlarged: float = 5.0
    smoothed: float = 20.0
    grainy: float = 10.0
    """Smooth noise over a white floor, only where it is even."""
    compressed: float = -10.0
    demosaiced: float = -10.0
    """Each of these two only where its grid shows."""
    unresampled: float = 12.0
    """For a rotation or an enlargement that has left no periodic trace."""
    unstructured: float = 25.0
    """For smoothing, where the image shows nothing else and so may be an even texture."""
    rounded: float = 10.0
    """For any processing, where the samples are rounded as a detector's are."""
    texture: float = 5.0
    """For texture, times its share of the spectrum."""
    texture_if_processed: float = 120.0
    texture_if_scanned: float = 40.0
    """More of that. Beside much texture, a fall of the spectrum proves no processing."""
    texture_if_even: float = 30.0
    """More again, since the texture of a specimen is stronger where that is brighter."""
    fine: float = 50.0
    """The same at the frequency where it has least."""
    fine_if_plain: float = 4.0
    """That in an image that shows nothing else, and no sign of any processing."""
    fine_if_rounded: float = 35.0
    rise: float = 1.0
    """For noise, times the square of the rise that it would have, in standard errors."""
    common_rise: float = 150.0
    """For processed noise, times the rise that all frequencies share."""


PRIORS = Priors()
_MISFIT, _CAMERA_MISFIT = 0.06, 0.25
"""How far, as a logarithm, noise may stray from the member that stands for it."""
_ROUGHNESS = 0.0, 0.25, 1.0
"""The same for a texture that is random, that is ordinary, or that has a shape of its own."""
_TILT = np.cos((ACROSS + 0.5) * np.pi / BLOCK) - np.cos((DOWN + 0.5) * np.pi / BLOCK)
"""To first order, the logarithm of what a low pass along one axis does to a spectrum."""
_CAMERA = spectra.KINDS.index("compressed")


class SpectrumFit(NamedTuple):
    """In the units of the floor."""

    kind: str
    noise: Floats
    """With the rounding."""
    texture: Floats
    in_blocks: Floats
    """The noise in a block's cosine transform."""


class Fits(NamedTuple):
    """Each table has a row for each member of a family, and a column for each texture."""

    family: spectra.Family
    noise: Table
    """The factor on the member's noise."""
    texture: Table
    misfit: Table
    """The negative log likelihood."""
    share: Table
    """Of the texture in the spectrum, on average."""
    least_share: Table
    rise: Table


class Signs(NamedTuple):
    grid: int
    """Its period, or 0."""
    is_resampled: bool
    is_rounded: bool
    is_structured: bool
    is_even: bool
    common_rise: float = 0.0


def explain(floor: Floor, past: Past | None) -> SpectrumFit:
    """Without a `past`, the noise is white."""
    raw = fit(floor, spectra.white())
    if past is None or _is_plainly_white(floor, raw):
        return _most_probable(floor, [raw], Signs(0, False, True, False, False))
    signs, family = signs_of(floor, past), candidates(past)
    possible = np.isfinite(_kind_costs(signs, PRIORS)[family.kinds])
    processed = fit(floor, spectra.Family(*(table[possible] for table in family)))
    return _most_probable(floor, [raw, processed], signs)


def candidates(past: Past) -> spectra.Family:
    enlarged = [spectra.enlarged(past.zooms)] if past.zooms else []
    return spectra.joined(spectra.processed(), *enlarged)


def signs_of(floor: Floor, past: Past) -> Signs:
    traces = past.grid, past.is_resampled, past.rounding > 0
    return Signs(*traces, floor.structured, floor.is_even, _common_rise(floor))


def _common_rise(floor: Floor) -> float:
    return max(float(np.quantile(floor.rise[OBLIQUE], 0.25)), 0)


def _is_plainly_white(floor: Floor, raw: Fits) -> bool:
    """Whether white noise is most of the floor, and fits as well as any member could."""
    best = raw.misfit.argmin()
    exact = np.sum(np.log(np.hypot(floor.error, _MISFIT)[OBLIQUE]) + 0.35)
    is_noise = raw.share.flat[best] < 0.15 and raw.noise.flat[best] > 2 * floor.rounding
    return bool(is_noise and raw.misfit.flat[best] < exact)


def costs(fits: Fits, signs: Signs, priors: Priors) -> Floats:
    """The negative log posterior of each fit."""
    kinds = fits.family.kinds[:, None]
    texture = priors.texture_if_processed * (kinds > spectra.KINDS.index("scanned"))
    texture += priors.texture_if_scanned * (kinds == spectra.KINDS.index("scanned"))
    texture = texture + priors.texture + signs.is_even * priors.texture_if_even
    fine = priors.fine_if_rounded if signs.is_rounded else priors.fine
    if signs.is_rounded and not (signs.is_structured or signs.is_resampled or signs.grid):
        fine = priors.fine_if_plain
    spectral = fits.misfit + texture * fits.share + fine * fits.least_share
    return spectral + priors.rise * fits.rise + _kind_costs(signs, priors)[kinds]


def _kind_costs(signs: Signs, priors: Priors) -> Floats:
    unstructured = 0 if signs.is_structured else priors.unstructured
    unresampled = 0 if signs.is_resampled and not signs.grid else priors.unresampled
    processed = {
        "shifted": priors.shifted,
        "rotated": priors.rotated + unresampled,
        "enlarged": priors.enlarged,
        "smoothed": priors.smoothed + unstructured,
        "grainy": priors.grainy if signs.is_even else np.inf,
        "compressed": priors.compressed + unstructured if signs.grid == BLOCK else np.inf,
        "demosaiced": priors.demosaiced + unstructured if signs.grid == 2 else np.inf,
    }
    rounded = signs.is_rounded * priors.rounded
    others = np.array([priors.scanned, *(processed[kind] + rounded for kind in spectra.KINDS[2:])])
    # A camera empties some blocks and not others, so its floor always rises.
    others[: _CAMERA - 1] += priors.common_rise * signs.common_rise
    return np.r_[0, others]


def _most_probable(floor: Floor, tried: list[Fits], signs: Signs) -> SpectrumFit:
    fits, cost = min(
        ((fits, costs(fits, signs, PRIORS)) for fits in tried), key=lambda p: p[1].min()
    )
    best = np.unravel_index(cost.argmin(), cost.shape)
    kinds, noise, textures, in_blocks = fits.family
    rounding, size = _rounding(floor), float(fits.noise[best])
    found, texture = size * noise[best[0]] + rounding, float(fits.texture[best]) * textures[best]
    factors = np.ones(BLOCK**2)
    if kinds[best[0]] >= _CAMERA:  # Its member is only a sketch, which the floor corrects.
        factors = np.where(OBLIQUE, floor.spectrum / (found + texture), 1).clip(0.5, 2.5)
    between = interpolation(np.arange(BLOCK, dtype=float), np.arange(BLOCK, dtype=float) + 0.5)
    blocks = (size * in_blocks[best[0]] + rounding) * (
        between @ factors.reshape(BLOCK, BLOCK) @ between.T
    )
    return SpectrumFit(spectra.KINDS[kinds[best[0]]], found * factors, texture, blocks)


def _rounding(floor: Floor) -> float:
    """Noise that is smaller than a step is partly rounded away, and adds less."""
    return min(floor.rounding, 1.1 * floor.spectrum[OBLIQUE].min())


def _tilted(floor: Floor, family: spectra.Family) -> spectra.Family:
    """A scanner may have come before the processing, and a texture may have a direction."""
    slope = np.sum((np.log(floor.spectrum) * _TILT)[OBLIQUE]) / np.sum(_TILT[OBLIQUE] ** 2)
    tilt = np.exp(np.clip(slope, -0.6, 0.6) * _TILT)
    own = np.where(family.kinds[:, None] >= spectra.KINDS.index("rotated"), tilt, 1)
    textures = family.textures * np.where(family.kinds[:, None] == 0, tilt, own)[:, None]
    blocks = family.in_blocks * own.reshape(-1, BLOCK, BLOCK)
    return spectra.Family(family.kinds, family.noise * own, textures, blocks)


def fit(floor: Floor, family: spectra.Family) -> Fits:
    """Each member with each texture, by reweighted least squares relative to the floor."""
    family, measured = _tilted(floor, family), floor.spectrum[OBLIQUE]
    noise = (family.noise[:, None, OBLIQUE] / measured).astype(np.float32)
    texture = (family.textures[..., OBLIQUE] / measured).astype(np.float32)
    rounding = (_rounding(floor) / measured + 1e-12).astype(np.float32)
    misfit = np.where(family.kinds >= _CAMERA, _CAMERA_MISFIT, _MISFIT)[:, None, None]
    certain = (np.square(floor.error[OBLIQUE]) + np.square(misfit)).astype(np.float32)
    weights = np.ones_like(texture)
    for _ in range(3):
        amount, strength = _nonnegative_fit(noise, texture, 1 - rounding, weights)
        model = amount * noise + strength * texture + rounding
        share, residual = strength * texture / model, np.square(np.log(model))
        weights[...] = 1 / (4 * (certain + np.square(np.float32(_ROUGHNESS[1]) * share)) + residual)
        weights /= np.clip(model, 0.2, 5)  # So that the logarithms are fitted.
    variances = (certain + np.square(np.float32(rough) * share) for rough in _ROUGHNESS)
    # Student's t with four degrees of freedom, since spectral lines stand far out.
    misfits = [(np.log(v) / 2 + 2.5 * np.log1p(residual / (4 * v))).sum(axis=2) for v in variances]
    finest = strength[..., 0] * (texture / noise).min(axis=2)
    # A field or a range of levels raises all frequencies alike, and so does not count.
    rise, error = floor.rise[OBLIQUE], 2 * floor.error[0]
    common = _common_rise(floor)
    excess = np.square(np.maximum(rise - common - error, 0) / 0.15) / 2
    return Fits(
        family,
        amount[..., 0],
        strength[..., 0],
        np.min(misfits, axis=0),
        share.mean(axis=2),
        finest / (finest + amount[..., 0] + np.float32(1e-30)),
        np.einsum("mtk,k", amount * noise / model, excess.astype(np.float32)),
    )


def _nonnegative_fit(
    first: Table, second: Table, target: Table, weights: Table
) -> tuple[Table, Table]:
    """The weighted least squares of two parts along the last axis."""

    def inner(left: Table, right: Table) -> Floats:
        return np.einsum("...k,...k", left, right)[..., None].astype(float)

    one, other = weights * first, weights * second
    aa, ab, bb = inner(one, first) + 1e-60, inner(one, second), inner(other, second) + 1e-60
    at, bt = inner(one, target), inner(other, target)
    b = np.maximum((aa * bt - ab * at) / (aa * bb * (1 + 1e-5) - ab**2 + 1e-200), 0)
    a = np.maximum((at - ab * b) / aa, 0)
    return a.astype(np.float32), np.maximum((bt - ab * a) / bb, 0).astype(np.float32)
