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
        own, (low, high) = image[self.channels], self.family.noise._limits()
        np.clip(denoised, np.minimum(low, own), np.maximum(high, own), out=denoised)
        # Rounding must not tint a gray image that is stored as RGB.
        is_gray = (own == own[0]).all()
        for index in self.taken:
            result[self.channels[index]] = denoised[0 if is_gray else index]
