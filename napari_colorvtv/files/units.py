"""The spellings of lengths and times in ImageJ, OME-XML and OME-Zarr."""

import re
from typing import NamedTuple


class _Unit(NamedTuple):
    size: float
    """In meters or seconds."""
    spellings: tuple[str, ...]
    """The first is OME-XML's."""


_UNITS = {
    "picometer": _Unit(1e-12, ("pm",)),
    "angstrom": _Unit(1e-10, ("Å", "\N{ANGSTROM SIGN}")),
    "nanometer": _Unit(1e-9, ("nm",)),
    "micrometer": _Unit(1e-6, ("µm", "μm", "um", "micron", "micrometre")),
    "millimeter": _Unit(1e-3, ("mm",)),
    "centimeter": _Unit(1e-2, ("cm",)),
    "inch": _Unit(0.0254, ("in", "inches")),
    "meter": _Unit(1.0, ("m",)),
    "nanosecond": _Unit(1e-9, ("ns",)),
    "microsecond": _Unit(1e-6, ("µs", "μs", "us")),
    "millisecond": _Unit(1e-3, ("ms", "msec")),
    "second": _Unit(1.0, ("s", "sec")),
    "minute": _Unit(60.0, ("min",)),
    "hour": _Unit(3600.0, ("h", "hr")),
    "day": _Unit(86400.0, ("d",)),
}
_NAMES = {
    spelling: name
    for name, unit in _UNITS.items()
    for spelling in (name, f"{name}s", *unit.spellings)
} | {"microns": "micrometer"}


def unit_name(spelling: object) -> str | None:
    """The OME-Zarr name of a unit. One that is not known stays as it is; pixels are no unit."""
    # ImageJ writes what is not ASCII as Java escapes.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda m: chr(int(m[1], 16)), str(spelling or "")).strip()
    if text.lower() in ("", "pixel", "pixels", "reference frame"):
        return None
    return _NAMES.get(text) or (_NAMES.get(text.lower(), text) if len(text) > 2 else text)


def symbol(name: str) -> str:
    return _UNITS[name].spellings[0] if name in _UNITS else name


def is_known(name: str | None) -> bool:
    return name in _UNITS


def convert(value: float, unit: str | None, wanted: str | None) -> float:
    """`value` in another unit, or unchanged if either is unknown."""
    if unit == wanted or unit not in _UNITS or wanted not in _UNITS:
        return value
    return value * _UNITS[unit].size / _UNITS[wanted].size
