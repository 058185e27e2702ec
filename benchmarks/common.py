"""What the benchmarks share: the public images, seeded noise, timing and tables."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil


def parse(description: str | None, parts: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of public images")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument("--images", type=int, help="use only this many images of each set")
    return parser.parse_args()


def photographs(data: Path, name: str, count: int | None, crop: int = 0) -> list[np.ndarray]:
    """The RGB images in data/name, or else in data itself, on the scale 0 to 1."""
    folder = data / name if (data / name).is_dir() else data
    paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".png", ".jpg", ".webp"))
    if not paths:
        raise SystemExit(f"no photographs in {folder}")
    images = [iio.imread(path, mode="RGB") / np.float32(255) for path in paths[:count]]
    return [center(image, crop) if crop else image for image in images]


def center(image: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(size - side, 0) // 2 for size in image.shape[:2])
    return np.ascontiguousarray(image[top : top + side, left : left + side])


def noisy(clean: np.ndarray, sigma: float, seed: int) -> np.ndarray:
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def psnr(result: np.ndarray, clean: np.ndarray) -> float:
    """Over all channels, with the result clipped to 0 to 1."""
    return float(-10 * np.log10(np.mean(np.square(result.clip(0, 1) - clean, dtype=float))))


def climb(score: Callable[[float], float], start: float, factor: float = 2**0.5) -> float:
    """The setting with the highest score, among the powers of `factor` times `start`."""
    best, top = start, score(start)
    for step in factor, 1 / factor:
        while 1e-3 < best * step / start < 1e3 and (value := score(best * step)) > top + 1e-3:
            best, top = best * step, value
        if best != start:
            break
    return best


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time, after one run that compiles."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def run_command(*arguments: str | Path) -> tuple[float, int, dict]:
    """The seconds from start to exit, the peak resident memory, and the first file's report."""
    command = [sys.executable, "-m", "napari_colorvtv", *arguments]
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as printed:
        child = psutil.Popen([*command, "--json"], stdout=printed)
        while child.poll() is None:
            try:
                peak = max(peak, child.memory_info().rss)
            except psutil.NoSuchProcess:
                break
            time.sleep(0.02)
        seconds = time.perf_counter() - started
        if child.wait():
            raise subprocess.CalledProcessError(child.returncode, command)
        printed.seek(0)
        return seconds, peak, json.load(printed)["files"][0]


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    texts = (
        f"{cell:.2f}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells
    )
    print("|", " | ".join(texts), "|", flush=True)
