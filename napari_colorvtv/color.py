"""The opponent color geometry: colorfulness γ, lightness, hue, saturation and their metric.

`gamma_map` takes images as the restoring functions do. The other public functions take arrays of
colors with the channels last, as those of `skimage.color` do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_colorvtv.core.arrays import open_image
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.blockwise import windows
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import ImageLike, Pixels
from napari_colorvtv.solver.terms.opponent_space import opponent_basis, pair_differences

__all__ = [
    "from_opponent",
    "gamma_map",
    "lightness_hue_saturation",
    "metric_eigenvalues",
    "metric_tensor",
    "opponent_differences",
    "to_opponent",
]

Values = NDArray[np.float64]


def gamma_map(image: ImageLike, *, axes: str | None = None) -> Any:
    """The colorfulness γ = (r − g)² + (g − b)² + (b − r)² of each pixel.

    With any other number of channels the sum runs over all pairs. γ is in the image's units,
    squared. It is zero for gray, and NaN where a channel is not finite. Alpha is left out.

    Parameters
    ----------
    image : array
        A dask array gives a lazy result, and an xarray keeps its coordinates.
    axes : str, optional
        One letter for each axis, as for `denoise`.

    Returns
    -------
    float32 array
        Of the image's shape without its channel axis.

    Examples
    --------
    >>> gamma_map(np.array([[[9, 9, 9], [3, 0, 0]]]))
    array([[ 0., 18.]], dtype=float32)
    """
    array, layout = open_image(image, axes)
    gamma = map_colors(colorfulness, array, layout)
    return _labeled(gamma, image, layout.channel) if hasattr(image, "coords") else gamma


def _labeled(gamma: Pixels, xarray: Any, channel: int | None) -> Any:
    if channel is not None:
        xarray = xarray.isel({xarray.dims[channel]: 0}, drop=True)
    return type(xarray)(gamma, coords=xarray.coords, dims=xarray.dims, name="gamma")


def to_opponent(colors: ArrayLike) -> Values:
    """Rotate colors into lightness and chrominance: o = O·(r, g, b), for any number of channels."""
    colors = _colors(colors)
    return colors @ opponent_basis(colors.shape[-1]).T


def from_opponent(opponent: ArrayLike) -> Values:
    """The inverse of `to_opponent`."""
    opponent = _colors(opponent)
    return opponent @ opponent_basis(opponent.shape[-1])


def opponent_differences(colors: ArrayLike) -> Values:
    """r − g, g − b and b − r; for any other number of channels, one difference for each pair."""
    colors = _colors(colors)
    return colors @ pair_differences(colors.shape[-1]).T


def lightness_hue_saturation(rgb: ArrayLike) -> Values:
    """L = o₁, h = atan2(o₂, o₃) in radians, and s = |(o₂, o₃)|. Gray has no hue: it is NaN."""
    rgb = _colors(rgb, channels=3)
    # Taking red off first leaves gray with a chrominance of exactly zero.
    _, second, third = np.moveaxis(to_opponent(rgb - rgb[..., :1]), -1, 0)
    saturation = np.hypot(second, third)
    hue = np.where(saturation > 0, np.arctan2(second, third), np.nan)
    return np.stack([rgb.sum(axis=-1) / np.sqrt(3), hue, saturation], axis=-1)


def metric_tensor(rgb: ArrayLike) -> Values:
    """The 3 × 3 metric G = JᵀJ that the map to (L, h, s) pulls back to RGB. NaN for gray."""
    rgb = _colors(rgb, channels=3)
    along_hue = -np.roll(opponent_differences(rgb), -1, axis=-1)
    gamma = _gamma_or_nan(rgb)[..., None, None]
    # Lightness and saturation are measured as in RGB, so G differs from I along the hue alone.
    return np.eye(3) + (3 / gamma - 1) * along_hue[..., None] * along_hue[..., None, :] / gamma


def metric_eigenvalues(rgb: ArrayLike) -> Values:
    """The eigenvalues 1, 3/γ and 1 of `metric_tensor`, along L, h and s. NaN for gray."""
    gamma = _gamma_or_nan(_colors(rgb, channels=3))
    one = np.where(np.isnan(gamma), np.nan, 1.0)
    return np.stack([one, 3 / gamma, one], axis=-1)


def colorfulness(planes: Values) -> Values:
    """γ of colors with the channels first."""
    offsets = planes[1:] - planes[0]
    return len(planes) * np.square(offsets).sum(axis=0) - np.square(offsets.sum(axis=0))


def map_colors(
    function: Callable[[Values], Values], image: Pixels, axes: Axes, monitor: Monitor | None = None
) -> Pixels:
    """Turn each color into a number. `function` gets float64 blocks with the channels first.

    The result is float32, without the channel axis, and lazy for a dask array.
    """
    if isinstance(image, np.ndarray):
        return _map_block(image, function, axes.letters, monitor or Monitor())
    convert = partial(_map_block, function=function, letters=axes.letters)
    if axes.channel is None:
        return image.map_blocks(convert, meta=np.empty((0,) * image.ndim, np.float32))
    meta = np.empty((0,) * (image.ndim - 1), np.float32)
    return image.rechunk({axes.channel: -1}).map_blocks(convert, drop_axis=axes.channel, meta=meta)


def without_channel(axes: Axes) -> Axes:
    """The axes of what `map_colors` returns."""
    kept = sorted(axes.series + axes.spatial)
    letters = "".join(axes.letters[axis] for axis in kept).replace("C", "Q").replace("S", "Q")
    return Axes(letters, tuple(axes.shape[axis] for axis in kept))


def _map_block(
    image: NDArray[Any],
    function: Callable[[Values], Values],
    letters: str,
    monitor: Monitor | None = None,
) -> NDArray[np.float32]:
    axes = Axes(letters, image.shape)
    flat = without_channel(axes)
    result = np.empty(flat.shape, np.float32)
    source, target = axes.arrange(image), flat.arrange(result)
    for done, frame in enumerate(axes.frames()):
        for window in windows(axes.spatial_shape, axes.channel_count):
            if monitor is not None:
                monitor.tick(done / axes.frame_count)
            block = source[frame][:, *window].astype(np.float64, order="C")
            with np.errstate(invalid="ignore", over="ignore"):
                values = np.where(np.isfinite(block).all(axis=0), function(block), np.nan)
                target[frame][0, *window] = values
    return result


def _gamma_or_nan(rgb: Values) -> Values:
    gamma = colorfulness(np.moveaxis(rgb, -1, 0))
    return np.where(gamma > 0, gamma, np.nan)


def _colors(colors: ArrayLike, channels: int | None = None) -> Values:
    array = np.asarray(colors)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"colors must be real numbers, got dtype {array.dtype}")
    if array.ndim == 0 or array.shape[-1] == 0 or channels not in (None, array.shape[-1]):
        needed = "their channels" if channels is None else "red, green and blue"
        raise ValueError(f"colors need {needed} along the last axis, got shape {array.shape}")
    return array.astype(np.float64)
