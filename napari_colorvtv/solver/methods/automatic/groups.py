"""The channels that one run of a family's denoiser serves."""

from typing import NamedTuple

import numpy as np

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.automatic.family import ChannelFamily


class ChannelGroup(NamedTuple):
    """A family is denoised once for each strength among its channels."""

    family: ChannelFamily
    channels: list[int]
    taken: list[int]
    """Which of the family's channels have this strength."""

    def place(self, denoised: Planes, image: Planes, result: Planes) -> None:
        """Put the family's `denoised` channels into the result. It and the image have them all."""
        own, (low, high) = [image[index] for index in self.channels], self.family.noise._limits()
        if np.isfinite([low, high]).any():
            for plane, given in zip(denoised, own, strict=True):
                np.clip(plane, np.minimum(low, given), np.maximum(high, given), out=plane)
        # Rounding must not tint a gray image that is stored as RGB.
        is_gray = all(np.array_equal(given, own[0]) for given in own[1:])
        for index in self.taken:
            result[self.channels[index]] = denoised[0 if is_gray else index]
