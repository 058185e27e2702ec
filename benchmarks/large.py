"""Denoise a 16,000 x 16,000 RGB OME-Zarr with the command, and measure its time and memory.

    python benchmarks/large.py [--side 16000] [--scratch FOLDER]

The image is a tissue section with fresh noise in every copy. The time is set against that of a
1024 x 1024 piece in memory, with the same settings. The scratch folder needs 2 GB.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
from common import run_command
from skimage.data import immunohistochemistry

from napari_colorvtv import OpponentTV, denoise
from napari_colorvtv.files import ImageFile, Metadata, read_image, write_image

PIECE = 1024
SIGMA = 12.75
MOST_BYTES = 2e9
MOST_RATIO = 2.0


def make_slide(path: Path, side: int) -> None:
    section = np.pad(immunohistochemistry(), ((0, 512), (0, 512), (0, 0)), mode="symmetric")

    def piece(blank: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        noise = np.random.default_rng(block_id).standard_normal(blank.shape, np.float32)
        clean = section[: blank.shape[0], : blank.shape[1]]
        return np.clip(np.rint(clean + SIGMA * noise), 0, 255).astype(np.uint8)

    blank = da.empty((side, side, 3), chunks=(PIECE, PIECE, 3), dtype=np.uint8)
    write_image(path, ImageFile(blank.map_blocks(piece, meta=blank._meta), Metadata(axes="YXS")))


def time_in_memory(piece: np.ndarray, weight: float) -> float:
    times = []
    for _ in range(6):  # The first one compiles.
        started = time.perf_counter()
        denoise(piece, OpponentTV(), weight=weight)
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=16_000)
    parser.add_argument("--scratch", type=Path, help="default: the system's temporary folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        source, target = Path(scratch, "noisy.ome.zarr"), Path(scratch, "restored.ome.zarr")
        make_slide(source, options.side)
        piece = np.ascontiguousarray(read_image(source).data[:PIECE, :PIECE])
        denoise(piece, OpponentTV())  # Fills the compiler's cache for the command.
        seconds, peak, report = run_command("denoise", source, target, "--method", "opponent")
        weight = report["recipe"]["weight"]
        reference = time_in_memory(piece, weight)
        inner = np.s_[: PIECE - 64, : PIECE - 64]
        expected = denoise(piece, OpponentTV(), weight=weight)[inner].astype(float)
        rms = np.sqrt(np.mean((np.asarray(read_image(target).data[inner]) - expected) ** 2))

    large, small = seconds / options.side**2 * 1e9, reference / piece[..., 0].size * 1e9
    print(f"{options.side:,} x {options.side:,} RGB, OME-Zarr to OME-Zarr with its pyramid")
    print(f"  the whole command   {seconds:7.1f} s   {large:6.1f} ns per pixel")
    print(f"  1024 x 1024, loaded {reference:7.3f} s   {small:6.1f} ns per pixel")
    print(f"  ratio               {large / small:7.2f}     (at most {MOST_RATIO:g})")
    print(f"  peak memory         {peak / 1e9:7.2f} GB  (at most {MOST_BYTES / 1e9:g})")
    print(f"  tiled against whole {rms:7.3f} gray levels rms")
    return int(large / small > MOST_RATIO or peak > MOST_BYTES)


if __name__ == "__main__":
    sys.exit(main())
