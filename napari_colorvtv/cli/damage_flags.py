"""--psf and --mask: what happened to the image."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from napari_colorvtv.cli.flags import kinds_of, parse
from napari_colorvtv.files.reading import read_gray_or_color, read_image_or_table
from napari_colorvtv.imaging.psf import GeneratedPSF

Operator = tuple[Any, str | None]
"""A value for the recipe, and its axes if it comes from an image file."""

PSF_HELP = (
    "The blur: a TIFF, a PNG or a text table; or, with sizes in pixels, gaussian:SIGMA, "
    "gaussian:Z,Y,X, disc:RADIUS or motion:LENGTH,ANGLE."
)
MASK_HELP = (
    "What is missing: an image that is not zero there, or nan or saturated for those samples."
)


def parse_psf(text: str, read: list[Path]) -> Operator:
    name, _, sizes = text.partition(":")
    kind: Any = kinds_of((GeneratedPSF,)).get(f"{name.lower()}-psf")
    if kind is None or Path(text).is_file():
        read.append(Path(text))
        return read_image_or_table(text)
    return _generate(name, kind, sizes), None


def _generate(name: str, kind: Any, sizes: str) -> Any:
    if not sizes:
        return kind()
    fields = dataclasses.fields(kind)
    numbers = parse("psf", kind.parameters()[fields[0].name], sizes)
    if len(fields) == 1 or not isinstance(numbers, tuple):
        return kind(numbers)
    if len(numbers) > len(fields):
        raise ValueError(f"--psf {name} takes {','.join(f.name for f in fields)}, got {sizes}")
    return kind(*numbers)


def parse_mask(text: str, read: list[Path]) -> Operator:
    if text in ("nan", "saturated"):
        return text, None
    read.append(Path(text))
    pixels, letters = read_gray_or_color(text)
    mask = np.not_equal(pixels, 0)
    if not mask.any():
        raise ValueError(f"{text}: the mask is black everywhere, so it marks nothing as missing")
    return mask, letters
