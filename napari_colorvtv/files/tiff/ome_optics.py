"""What OME-XML says about the objective and the light."""

from typing import Any
from xml.etree.ElementTree import Element

from napari_colorvtv.files import units
from napari_colorvtv.files.metadata import positive

_INDICES = {"Air": 1.0, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Oil": 1.515}
MICROSCOPES = {
    "WideField": "widefield",
    "LaserScanningConfocalMicroscopy": "confocal",
    "SpinningDiskConfocal": "confocal",
    "MultiPhotonMicroscopy": "two-photon",
}


def optics_of(root: Element, image: Element) -> dict[str, Any]:
    """For `Metadata.optics`."""
    used = image.find("{*}ObjectiveSettings")
    settings = {} if used is None else used.attrib
    objectives = [entry.attrib for entry in root.iterfind("{*}Instrument/{*}Objective")]
    objectives = [entry for entry in objectives if settings.get("ID") in (None, entry.get("ID"))]
    objective = objectives[0] if len(objectives) == 1 else {}
    medium = settings.get("Medium") or objective.get("Immersion", "")
    channels = image.findall("{*}Pixels/{*}Channel")
    kinds = {MICROSCOPES.get(channel.get("AcquisitionMode", "")) for channel in channels}
    found = {
        "kind": kinds.pop() if len(kinds) == 1 else None,
        "na": positive(objective.get("LensNA")),
        "immersion": positive(settings.get("RefractiveIndex")) or _INDICES.get(medium),
        "wavelength": _wavelengths(channels, "EmissionWavelength"),
        "excitation": _wavelengths(channels, "ExcitationWavelength"),
    }
    return {name: value for name, value in found.items() if value}


def _wavelengths(channels: list[Element], key: str) -> tuple[float, ...]:
    """In nm. Empty unless every channel has one."""
    found = [
        units.convert(value, units.unit_name(channel.get(f"{key}Unit", "nm")), "nanometer")
        for channel in channels
        if (value := positive(channel.get(key)))
    ]
    return tuple(round(value, 6) for value in found) if len(found) == len(channels) else ()
