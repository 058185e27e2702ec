"""What every method is given, and what it must be able to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from napari_colorvtv.core.arrays import Planes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import Value

if TYPE_CHECKING:
    from napari_colorvtv.solver.noise import NoiseModel
    from napari_colorvtv.solver.terms.fidelities import Fidelity


DEFAULT_TOL = 3e-3
DEFAULT_MAX_ITER = 10_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """Everything about a run except the method and the pixels, in the image's units."""

    spacing: tuple[float, ...]
    """Voxel size along each spatial axis; the smallest is 1."""
    channels: int = 1
    shape: tuple[int, ...] = ()
    """While resolving: the spatial shape of the whole image."""
    origin: tuple[int, ...] = ()
    """While restoring a tile: where it starts within the whole image."""
    weight: float | None = None
    strength: float = 1.0
    noise: "NoiseModel | None" = None
    """Always there when `weight` is not, and for methods that ask for it."""
    fidelity: "Fidelity | None" = None
    """None is Gaussian."""
    psf: Planes | None = None
    """Normalized, with one channel or as many as the image."""
    inpainting: bool = False
    """Filling the missing samples is the purpose of the run."""
    keep_known: bool = False
    """Samples that are not missing stay exactly as they are."""
    bounds: tuple[float, float] | None = None
    value_range: tuple[float, float] | None = None
    """The smallest and largest sample of the whole image; None takes those of the data at hand."""
    tol: float = DEFAULT_TOL
    max_iter: int = DEFAULT_MAX_ITER


class Method(Value):
    """A way to restore an image, in two phases, so that all tiles and frames are treated alike."""

    title: ClassVar[str]
    """The name that people see."""

    @property
    def _ignores_constants(self) -> bool:
        """Whether adding a constant to the image only adds it to the result."""
        return True

    @property
    def _wraps_around(self) -> bool:
        """Whether the two ends of the last axis meet, so that tiles must span it."""
        return False

    def _needs_range(self, settings: Settings) -> bool:
        """Whether the result depends on `settings.value_range`."""
        return settings.weight is None

    def _needs_noise(self, settings: Settings) -> bool:
        """Whether `settings.noise` must be estimated, if the user gave none."""
        return settings.weight is None

    def _resolve(
        self, sample: Sequence[Planes], settings: Settings, monitor: Monitor
    ) -> tuple["Method", Settings]:
        """Make every choice that depends on the data, from blocks that represent the image.

        A recipe stores the returned method and the `weight`, `strength`, `noise`, `fidelity` and
        `bounds` of the returned settings. Resolving those again must change nothing, and be quick.
        """
        raise NotImplementedError

    def _restore(self, data: Planes, settings: Settings, monitor: Monitor) -> Planes:
        """Return a new, finite array. The method and the settings have been resolved."""
        raise NotImplementedError

    def _overlap(self, settings: Settings) -> int:
        """The margin, in the finest pixels, that a tile needs to match the whole image.

        Raises `NotTileableError` where no margin is enough.
        """
        raise NotImplementedError

    def _bytes_per_sample(self, channels: int, settings: Settings) -> float:
        """The peak working memory of `_restore`."""
        raise NotImplementedError

    def _describe(self, settings: Settings) -> str:
        """What a resolved run does, as a sentence for the report."""
        raise NotImplementedError


class NotTileableError(ValueError):
    """The result at a pixel depends on the whole image."""
