"""The method that `method=None` stands for, where the automatic denoiser does not apply."""

from collections.abc import Sequence

from napari_colorvtv.solver.method import Method, Planes, Settings
from napari_colorvtv.solver.priors import ChannelTV, DecorrelatedTV, OpponentTV


def choose_method(sample: Sequence[Planes], settings: Settings, couple: bool) -> Method:
    if settings.keep_known:
        return OpponentTV(alpha=(0, 1), beta=(0, 3.0 * couple), p=1.5)
    return DecorrelatedTV() if couple else ChannelTV()
