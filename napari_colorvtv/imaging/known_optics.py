"""From what a file records and the user types to a PSF. What neither gives is asked for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_colorvtv.imaging.optics import OpticalPSF

OIL_ONLY = 1.38
"""Only oil objectives reach this aperture. Those for glycerol and silicone end at 1.35."""


def has_gap(value: Any) -> bool:
    """Whether a parameter is absent, or absent for a channel."""
    return value is None or (isinstance(value, tuple) and None in value)


def lacking(optics: Mapping[str, Any]) -> list[str]:
    """The parameters that have a gap and no safe default."""
    needed = ["na", "wavelength", *["immersion"] * (optics.get("na", 0) < OIL_ONLY)]
    absent = [name for name in needed if has_gap(optics.get(name))]
    return absent + ["kind"] * (not isinstance(optics.get("kind"), str))


def corrected(recorded: Mapping[str, Any], typed: Mapping[str, Any]) -> dict[str, Any]:
    """What is typed comes first, but one wavelength for all leaves transmitted light alone.

    Not every file marks transmitted light, so a gap among the emissions counts as that.
    """
    optics, own = {**recorded, **typed}, recorded.get("wavelength")
    if "wavelength" not in typed and isinstance(own, tuple) and any(own):
        optics["wavelength"] = tuple(nm or 0 for nm in own)
    if np.size(typed.get("wavelength", ())) == 1 and isinstance(own, tuple) and {0} < set(own):
        wavelength = np.ravel(typed["wavelength"]).item()
        optics["wavelength"] = tuple(0 if nm == 0 else wavelength for nm in own)
    return optics


def psf_of(optics: Mapping[str, Any]) -> OpticalPSF:
    """For optics that are not `lacking`. A channel without a laser or pinhole gets a usual one."""
    partial = {name: value for name, value in optics.items() if has_gap(value)}
    whole = {name: value for name, value in optics.items() if name not in partial}
    psf = OpticalPSF(**whole)
    usual: dict[str, Any] = {
        "excitation": [round(1000 * laser, 3) for _, laser in psf._colors],
        "pinhole": 1.0,
    }
    for name, values in partial.items():
        pairs = zip(values, np.broadcast_to(usual[name], len(values)).tolist(), strict=True)
        whole[name] = tuple(own or other for own, other in pairs)
    return OpticalPSF(**whole)


def channels_without_emission(optics: Mapping[str, Any]) -> str:
    """Their numbers from 1, where the other channels have one. Else empty."""
    listed = optics.get("wavelength")
    pairs = enumerate(listed if isinstance(listed, tuple) else (), start=1)
    return ", ".join(str(number) for number, emission in pairs if emission is None)
