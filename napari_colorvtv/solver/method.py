"""What every method is given, and what it must be able to do."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from napari_colorvtv.core.digits import channels_named
from napari_colorvtv.core.errors import NotTileableError as NotTileableError  # Released here.
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import Value
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.iteration.settings import ProblemSettings
from napari_colorvtv.solver.noise import NoiseModel


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings(ProblemSettings):
    """Everything about a run except the method and the pixels."""

    channels: int = 1
    shape: tuple[int, ...] = ()
    """The spatial shape of the whole image."""
    frames: int = 1
    """Its length along T."""
    refit: str | None = None
    """What a prior's result gets back: its "total" light, or also that of its "spots"."""
    strength: float = 1.0
    noise: NoiseModel | None = None
    """Always there when `weight` is not, and for methods that ask for it."""
    background: tuple[float, ...] | None = None
    """While restoring a part of a time point: that of each channel in the whole of it."""


class Clip(NamedTuple):
    """Some frames of a movie, by their numbers in the whole."""

    wanted: range
    length: int
    """Of the whole movie."""
    read: Callable[[int], Planes]
    """Gives any of the `_frames_needed` for those that are wanted."""


class Method(Value):
    """A way to restore an image, in two phases, so that all tiles and frames are treated alike."""

    title: ClassVar[str]
    """The name that people see."""
    _most_bytes: ClassVar[float] = math.inf
    """An image that takes more working memory is done in tiles, however much is free."""

    @property
    def _ignores_constants(self) -> bool:
        """Whether adding a constant to the image only adds it to the result."""
        return True

    @property
    def _wraps_around(self) -> bool:
        """Whether the two ends of the last axis meet, so that tiles must span it."""
        return False

    def _spans_time(self, settings: Settings) -> bool:
        """Whether the frames along T help each other, so that a movie goes to `_restore_clip`."""
        return False

    def _check_size(self, channels: int, dimensions: int) -> None:
        """Raise if such an image takes the method beyond a limit."""

    def _needs_range(self, settings: Settings) -> bool:
        """Whether the result depends on `settings.value_range`."""
        return settings.weight is None

    def _needs_noise(self, settings: Settings) -> bool:
        """Whether `settings.noise` must be estimated, if the user gave none."""
        return settings.weight is None

    def _needs_depth(self, settings: Settings) -> bool:
        """Whether the sample of a large stack should be deep columns, and hold its brightest."""
        return False

    @property
    def _needs_background(self) -> bool:
        """Whether a part of a time point needs `settings.background`."""
        return False

    def _background(self, sample: Sequence[Planes], settings: Settings) -> tuple[float, ...]:
        """Of each channel, from blocks that represent one time point."""
        raise NotImplementedError

    def _resolve(
        self, sample: Sequence[Planes], settings: Settings, monitor: Monitor
    ) -> tuple["Method", Settings]:
        """Make every choice that depends on the data, from blocks that represent the image.

        A recipe stores the returned method and the `weight`, `strength`, `noise`, `fidelity`,
        `bounds` and `refit` of the returned settings. Resolving those again must change nothing,
        and be quick.
        """
        raise NotImplementedError

    def _restore(self, data: Planes, settings: Settings, monitor: Monitor) -> Planes:
        """Return a new, finite array. The method and the settings have been resolved."""
        raise NotImplementedError

    def _frames_needed(self, wanted: range, length: int) -> range:
        raise NotImplementedError

    def _restore_clip(self, clip: Clip, settings: Settings, monitor: Monitor) -> Iterator[Planes]:
        """The wanted frames in order. They may have further axes of length 1."""
        raise NotImplementedError

    def _parts(self, data: Planes, settings: Settings, monitor: Monitor) -> Iterable[Planes]:
        """One array for each output of the task."""
        return [self._restore(data, settings, monitor)]

    def _overlap(self, settings: Settings) -> int:
        """The margin, in the finest pixels, that a tile needs to match the whole image.

        Raises `NotTileableError` where no margin is enough.
        """
        raise NotImplementedError

    def _margins(self, settings: Settings) -> list[int]:
        """What a tile needs along Z, Y and X."""
        overlap, operator = self._overlap(settings), settings.operator
        steps = enumerate(settings.spacing)
        return [math.ceil(overlap / step) + operator.reach(axis) for axis, step in steps]

    def _working_bytes(self, shape: tuple[int, ...], settings: Settings) -> int:
        """For one frame of this spatial shape."""
        samples = settings.channels * math.prod(settings.operator.scene_shape(shape))
        return int(samples * self._bytes_per_sample(settings.channels, settings))

    def _bytes_per_sample(self, channels: int, settings: Settings) -> float:
        """The peak working memory of `_restore`."""
        raise NotImplementedError

    def _warnings(self) -> Iterable[str]:
        """The doubts that resolving has left, as sentences for the report."""
        return ()

    def _describe(self, settings: Settings) -> str:
        """What a resolved run does, as a sentence for the report."""
        raise NotImplementedError

    def _describe_changes(self, settings: Settings, unchanged: Collection[int]) -> str:
        """The same once it is known in which channels no sample has changed."""
        if len(unchanged) == settings.channels:
            return "Nothing was changed."
        return self._describe(settings) + unchanged_note(unchanged)


def unchanged_note(channels: Collection[int]) -> str:
    verb = "is" if len(channels) == 1 else "are"
    return f" {channels_named(channels)} {verb} unchanged." if channels else ""
