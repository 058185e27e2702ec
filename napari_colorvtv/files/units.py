"""The spellings of lengths and times in ImageJ, OME-XML and OME-Zarr."""

import re
from typing import NamedTuple


class _Unit(NamedTuple):
    size: float
    """In meters or seconds."""
    spellings: tuple[str, ...]
    """The first is OME-XML's."""


_PREFIXES = {
    "yocto": ("y", -24),
    "zepto": ("z", -21),
    "atto": ("a", -18),
    "femto": ("f", -15),
    "pico": ("p", -12),
    "nano": ("n", -9),
    "micro": ("µμu", -6),
    "milli": ("m", -3),
    "centi": ("c", -2),
    "deci": ("d", -1),
    "hecto": ("h", 2),
    "kilo": ("k", 3),
    "mega": ("M", 6),
    "giga": ("G", 9),
    "tera": ("T", 12),
    "peta": ("P", 15),
    "exa": ("E", 18),
    "zetta": ("Z", 21),
    "yotta": ("Y", 24),
}


def _metric(name: str, *spellings: str) -> dict[str, _Unit]:
    return {name: _Unit(1.0, spellings)} | {
        prefix + name: _Unit(
            float(f"1e{power}"), tuple(sign + word for word in spellings for sign in signs)
        )
        for prefix, (signs, power) in _PREFIXES.items()
    }


_LENGTHS = _metric("meter", "m") | {
    "angstrom": _Unit(1e-10, ("Å", "\N{ANGSTROM SIGN}", "A", "ångström")),
    "inch": _Unit(0.0254, ("in", "inches")),
    "foot": _Unit(0.3048, ("ft", "feet")),
    "yard": _Unit(0.9144, ("yd",)),
    "mile": _Unit(1609.344, ("mi",)),
    "parsec": _Unit(3.0856775814913673e16, ("pc",)),
}
_TIMES = _metric("second", "s", "sec") | {
    "minute": _Unit(60.0, ("min",)),
    "hour": _Unit(3600.0, ("h", "hr")),
    "day": _Unit(86400.0, ("d",)),
}
_UNITS = _LENGTHS | _TIMES
"""All that OME-Zarr lists. OME-XML has each of them too."""
_NAMES = {
    spelling: name
    for name, unit in _UNITS.items()
    for spelling in (name, f"{name}s", name.replace("meter", "metre"), *unit.spellings)
} | dict.fromkeys(("micron", "microns"), "micrometer")


def unit_name(spelling: object) -> str | None:
    """The OME-Zarr name of a unit. One that is not known stays as it is; pixels are no unit."""
    # ImageJ writes what is not ASCII as Java escapes.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda m: chr(int(m[1], 16)), str(spelling or "")).strip()
    if text.lower() in ("", "pixel", "pixels", "reference frame"):
        return None
    return _NAMES.get(text) or (_NAMES.get(text.lower(), text) if len(text) > 2 else text)


def symbol(name: str) -> str:
    return _UNITS[name].spellings[0] if name in _UNITS else name


def is_length(name: str | None) -> bool:
    return name in _LENGTHS


def is_time(name: str | None) -> bool:
    return name in _TIMES


def convert(value: float, unit: str | None, wanted: str | None) -> float:
    """`value` in another unit, or unchanged unless both are lengths or both are times."""
    for family in (_LENGTHS, _TIMES):
        if unit != wanted and unit in family and wanted in family:
            return value * family[unit].size / family[wanted].size
    return value
