"""Where the tiles of an image lie. That depends on the image and the recipe, never the machine."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.memory import free_bytes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.pipeline import frames
from napari_colorvtv.pipeline.holes import hole_margin
from napari_colorvtv.pipeline.sampling import ALIGNMENT
from napari_colorvtv.solver.method import NotTileableError

if TYPE_CHECKING:
    from napari_colorvtv.pipeline.recipe import Recipe

_SIDES = {1: {"": 1 << 18}, 2: {"": 512}, 3: {"": 256, "Z": 64}}
"""By the number of spatial axes. Small enough that a viewer computes little it does not show."""
_SLIDE_PIXELS = 4096**2
"""A larger plane gets tiles twice as long, which spend less on margins and on bookkeeping."""
_SIDE_IN_MARGINS = 4
_TILE_BYTES = 1 << 29


class Tile(NamedTuple):
    position: tuple[int, ...]
    core: tuple[slice, ...]
    """The part of the result that the tile gives."""
    window: tuple[slice, ...]
    """The part of the image that it needs."""

    @property
    def origin(self) -> tuple[int, ...]:
        return tuple(part.start for part in self.window)

    @property
    def core_in_window(self) -> tuple[slice, ...]:
        pairs = zip(self.core, self.origin, strict=True)
        return tuple(slice(part.start - start, part.stop - start) for part, start in pairs)


@dataclass(frozen=True)
class Tiling:
    """Each tuple has an entry for every axis of the image."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    margins: tuple[int, ...]
    working_bytes: int
    """The peak memory of one tile."""

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple(
            tuple(min(side, length - start) for start in range(0, length, side))
            for length, side in zip(self.shape, self.sides, strict=True)
        )

    @property
    def count(self) -> int:
        return math.prod(map(len, self.chunks))

    def tiles(self) -> Iterator[Tile]:
        spans = map(_spans, self.shape, self.sides, self.margins)
        for combination in itertools.product(*spans):
            yield Tile(*zip(*combination, strict=True))

    def affordable_threads(self, wanted: int) -> int:
        """How many tiles may run at once in the free memory."""
        return max(1, min(wanted, free_bytes() // (2 * self.working_bytes + 1)))


def plan(recipe: "Recipe", image: Any, monitor: Monitor, whole_frames: bool = False) -> Tiling:
    axes = Axes.of(image.shape, recipe.axes)
    preferred = _SIDES[len(axes.spatial)]
    sides = [preferred.get(axes.letters[axis], preferred[""]) for axis in axes.spatial]
    if len(sides) == 2 and math.prod(axes.spatial_shape) > _SLIDE_PIXELS:
        sides = [2 * side for side in sides]
    margins, for_holes = [0] * len(sides), 0
    if not whole_frames:
        try:
            margins = list(frames.overlap(recipe, axes))
        except NotTileableError:
            if any(length > side for length, side in zip(axes.spatial_shape, sides, strict=True)):
                raise
            whole_frames = True
    if whole_frames:
        grid = _grid(recipe, axes, list(axes.spatial_shape), margins)
    else:
        for_holes = hole_margin(recipe, image, axes, monitor)
        grid = _fitted_grid(recipe, axes, sides, [margin + for_holes for margin in margins])
    if grid.working_bytes > (free := free_bytes()):
        part = "a tile that spans the widest hole" if for_holes else "even one tile"
        raise MemoryError(
            f"{'each image' if whole_frames else part} needs "
            f"{grid.working_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"
        )
    return grid


def _fitted_grid(recipe: "Recipe", axes: Axes, sides: list[int], margins: list[int]) -> Tiling:
    """Grow the tiles until the margins cost little, then shrink them to a bounded memory.

    An axis whose margin is its whole length, such as one that wraps around, is never split.
    """
    for axis, (length, margin) in enumerate(zip(axes.spatial_shape, margins, strict=True)):
        side = _aligned(max(sides[axis], _SIDE_IN_MARGINS * margin))
        sides[axis] = length if length <= side + margin else side
    while (grid := _grid(recipe, axes, sides, margins)).working_bytes > _TILE_BYTES:
        # Below twice its margin, halving a side saves little and repeats much.
        slack = [side / max(margin, ALIGNMENT) for side, margin in zip(sides, margins, strict=True)]
        if max(slack) < 4:
            break
        longest = slack.index(max(slack))
        sides[longest] = _aligned(sides[longest] // 2)
    return grid


def _grid(recipe: "Recipe", axes: Axes, sides: list[int], margins: list[int]) -> Tiling:
    all_sides = [length if axis == axes.channel else 1 for axis, length in enumerate(axes.shape)]
    all_margins = [0] * len(all_sides)
    for axis, side, margin in zip(axes.spatial, sides, margins, strict=True):
        all_sides[axis], all_margins[axis] = side, margin
    window = tuple(
        min(length, side + margin + _aligned(margin))
        for length, side, margin in zip(axes.shape, all_sides, all_margins, strict=True)
    )
    needed = int(frames.working_bytes(recipe, Axes(axes.letters, window)))
    return Tiling(axes.shape, tuple(all_sides), tuple(all_margins), needed)


def _spans(length: int, side: int, margin: int) -> list[tuple[int, slice, slice]]:
    spans = []
    for index, start in enumerate(range(0, length, side)):
        stop = min(start + side, length)
        window = slice(max(start - _aligned(margin), 0), min(stop + margin, length))
        spans.append((index, slice(start, stop), window))
    return spans


def _aligned(length: int) -> int:
    return -(-length // ALIGNMENT) * ALIGNMENT
