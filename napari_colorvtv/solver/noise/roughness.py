"""What a blur lets through, and how rough the scene behind it is."""

from collections.abc import Sequence

import numpy as np
import scipy

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.terms.missing import completed

# These bound the cost of fitting the spectrum. No fit is recorded.
_BLOCKS = 4
"""The most blocks of the sample that are used."""
_SIDE = {1: 4096, 2: 512, 3: 96}
"""The longest side taken from each, by the number of spatial axes."""


def scene_gradient(
    sample: Sequence[Planes], psf: Planes, sigma: float, spacing: Sequence[float]
) -> float:
    """The rms gradient g of the sharp scene, by fitting the power g²·|K|²/|∇|² + σ².

    The fit is by maximum likelihood, in the cosine basis, which has no jump at the border.
    """
    powers, responses = [], []
    for block in sample[:: -(-len(sample) // _BLOCKS)]:
        side = _SIDE[block.ndim - 1]
        block = block[:, *(slice(max(n - side, 0) // 2, (n + side) // 2) for n in block.shape[1:])]
        block = completed(block)
        shape, axes = block.shape[1:], range(1, block.ndim)
        waves = np.ix_(*(np.pi * np.arange(size) / size for size in shape))
        laplacian = sum((2 * np.sin(w / 2) / h) ** 2 for w, h in zip(waves, spacing, strict=True))
        response = _blur_power(psf.mean(axis=0), shape).ravel()[1:] / np.ravel(laplacian)[1:]
        power = np.square(
            scipy.fft.dctn(block / np.float32(sigma), axes=axes, norm="ortho"), dtype=float
        )
        thinning = 1 + response.size // 30_000 // 2 * 2
        powers.append(power.mean(axis=0).ravel()[1::thinning])
        responses.append(response[::thinning])
    power, response = np.concatenate(powers), np.concatenate(responses)

    def negative_log_likelihood(log_ratio: float) -> float:
        expected = np.exp(2 * log_ratio) * response + 1
        return float(np.sum(np.log(expected) + power / expected))

    best = 0.0
    for step in 2, 0.5, 0.1, 0.02:  # The ratio to σ may span many decades.
        best = min(best + step * np.arange(-3, 7 if step == 2 else 4), key=negative_log_likelihood)
    return sigma * float(np.exp(best))


def mean_mtf(psf: Planes) -> float:
    """The modulation transfer function |K|, averaged over all frequencies: 1 for no blur."""
    return float(
        abs(
            scipy.fft.fftn(
                psf.mean(axis=0), [scipy.fft.next_fast_len(size + 8) for size in psf.shape[1:]]
            )
        ).mean()
    )


def _blur_power(psf: Planes, shape: tuple[int, ...]) -> np.ndarray:
    """|K|² at the cosine frequencies, averaged over the mirror images of each."""
    periods = [2 * size for size in shape]
    folded = np.zeros(periods, np.float32)
    np.add.at(
        folded, np.ix_(*(np.arange(n) % p for n, p in zip(psf.shape, periods, strict=True))), psf
    )
    power = abs(scipy.fft.rfftn(folded)) ** 2
    for axis, size in enumerate(shape[:-1]):
        power = (power.take(np.arange(size), axis) + power.take(-np.arange(size), axis)) / 2
    return power[..., : shape[-1]]
