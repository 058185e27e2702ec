"""Running a resolved recipe on overlapping tiles, lazily or to save memory."""

from napari_colorvtv.tiling.running import lazy_run, run_lazy, run_tiled

__all__ = ["lazy_run", "run_lazy", "run_tiled"]
