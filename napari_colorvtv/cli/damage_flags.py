"""--psf and --mask: what happened to the image."""

import inspect
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import MISSING
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.batch.fitting import PSFRequest
from napari_colorvtv.cli.flags import Asides, describe, kinds_of, option_for, parse
from napari_colorvtv.files.reading import read_gray_or_color, read_image_or_table
from napari_colorvtv.imaging.masks import RULES
from napari_colorvtv.imaging.optics import MICROSCOPES, OpticalPSF
from napari_colorvtv.imaging.psf import GeneratedPSF, generated_kind
from napari_colorvtv.imaging.sizes import sizes_in_file

Operator = tuple[NDArray[Any] | GeneratedPSF | str, str | None]
"""A value for the recipe, and its axes if it comes from an image file."""

_OPTICS = [
    name for name, own in OpticalPSF.parameters().items() if name != "kind" and not own.hidden
]
_UNKNOWN_OPTICS = OpticalPSF(1.0, 500)
"""Holds the place in the recipe until each file has said its own."""

PSF_HELP = (
    f"The blur: {', '.join(MICROSCOPES)}, or optical for the kind that the file records; "
    "a TIFF, a PNG or a text table; or, with sizes in pixels, gaussian:SIGMA, gaussian:Z,Y,X, "
    "disc:RADIUS or motion:LENGTH,ANGLE."
)
MASK_HELP = (
    "What is missing: an image that is not zero there, or nan or saturated for those samples."
)


def parse_psf(text: str, asides: Asides) -> Operator:
    name, colon, sizes = text.partition(":")
    kind = generated_kind(name)
    if _is_optical(name) and not Path(text).is_file():
        if colon:
            raise ValueError(f"--psf {name} takes its numbers as flags, such as --na 1.4")
        return _UNKNOWN_OPTICS, None
    if kind is not None and not Path(text).is_file():
        return _generate(kind, sizes, asides), None
    if colon and len(name) > 1 and not os.path.lexists(text):  # One letter is a drive.
        known = ", ".join(key.removesuffix("-psf") for key in kinds_of((GeneratedPSF,)))
        raise ValueError(f"--psf {text} is no file, and {name!r:.40} is not one of {known}")
    asides.files.append(Path(text))
    return read_image_or_table(text)


def optics_options() -> Iterator[inspect.Parameter]:
    for name in _OPTICS:
        parameter = OpticalPSF.parameters()[name]
        default = MISSING if name == "immersion" else OpticalPSF._defaults()[name]
        text = describe(parameter, default)
        yield option_for(name, parameter, text, "Optics, in place of what the file records")


def psf_request(psf: object, given: Mapping[str, Any], asides: Asides) -> PSFRequest:
    """`psf` is what `parse_psf` made of the flag."""
    optics = {}
    for name in _OPTICS:
        if given[name] is not None:
            if psf is not _UNKNOWN_OPTICS:
                raise ValueError(f"--{name} belongs to --psf {', '.join(MICROSCOPES)} or optical")
            parameter = OpticalPSF.parameters()[name]
            optics[name] = parameter.check(f"--{name}", parse(name, parameter, given[name], asides))
    if psf is _UNKNOWN_OPTICS:
        kind = given["psf"].lower()
        return PSFRequest(optics | ({"kind": kind} if kind in MICROSCOPES else {}))
    return PSFRequest(
        sizes=sizes_in_file(Path(given["psf"])) if isinstance(psf, np.ndarray) else {}
    )


def _is_optical(name: str) -> bool:
    return name.lower() in MICROSCOPES or generated_kind(name) is OpticalPSF


def _generate(kind: type[GeneratedPSF], sizes: str, asides: Asides) -> GeneratedPSF:
    described = kind.parameters()
    if not sizes:
        return kind()
    words = [sizes] if len(described) == 1 else sizes.split(",")
    if len(words) > len(described) or re.search(r",0\d", sizes):
        raise ValueError(
            f"--psf {kind.key.removesuffix('-psf')} takes {','.join(described)}, got {sizes}; "
            "commas separate numbers, so write a decimal point"
        )
    pairs = zip(described.items(), words, strict=False)
    return kind(**{name: parse("psf", entry, word, asides) for (name, entry), word in pairs})


def parse_mask(text: str, asides: Asides) -> Operator:
    if text in RULES or (text.lower() in RULES and not Path(text).is_file()):
        return text.lower(), None
    asides.files.append(Path(text))
    pixels, letters = read_gray_or_color(text)
    mask = np.not_equal(pixels, 0)
    if not mask.any():
        raise ValueError(f"{text}: the mask is black everywhere, so it marks nothing as missing")
    return mask, letters
