"""The tags and the description of a TIFF that are still true of its result."""

from typing import Any

import numpy as np
import tifffile
from tifffile import DATATYPE

from napari_colorvtv.files.metadata import Metadata
from napari_colorvtv.files.privacy import scrubbed

PROVENANCE_TAG = 65271
"""In the range that TIFF 6.0 leaves for private use."""
_FIRST_PRIVATE = 32768
_GEO_KEYS = 34735
"""The rest of a map's position is in floating point."""
_TEXT_TAGS = (269, 271, 272, 285, 306, 315, 33432)
"""DocumentName, Make, Model, PageName, DateTime, Artist and Copyright."""
_NO_LONGER_TRUE = (42112, 51123, PROVENANCE_TAG)
"""GDAL's statistics, Micro-Manager's record of one plane, and ours."""
_SLIDES = {"svs", "scn", "qpi", "philips", "bif", "indica", "avs", "ndpi"}
"""Readers would look for these scanners' levels and labels in a file that is described so."""


def kept_entries(page: tifffile.TiffPage) -> dict[str, Any]:
    """For `Metadata.native`. Private tags of bytes or integers may be thumbnails or offsets."""
    texts, numbers, is_slide = {}, {}, bool(page.flags & _SLIDES)
    for tag in page.tags:
        is_private = tag.code >= _FIRST_PRIVATE and tag.code not in _NO_LONGER_TRUE and not is_slide
        if not (is_private or tag.code in _TEXT_TAGS) or "Serial" in tag.name:
            continue
        if tag.dtype == DATATYPE.ASCII:
            raw: Any = tag.astuple()[3]  # Its value may have been parsed.
            texts[tag.code] = scrubbed(raw.rstrip(b"\0").decode(errors="surrogateescape"))
        elif tag.dtype in (DATATYPE.FLOAT, DATATYPE.DOUBLE) or tag.code == _GEO_KEYS:
            numbers[tag.code] = int(tag.dtype), np.ravel(tag.value).tolist()
    parsed = page.imagej_description, page.shaped_description, page.is_ome and page.description
    own = (text for text in (page.description, page.description1) if text not in parsed)
    description = "" if is_slide else scrubbed(next(own, ""))
    return {"texts": texts, "numbers": numbers, "description": description}


def extra_tags(metadata: Metadata) -> list[Any]:
    """For `TiffWriter.write`."""
    texts, numbers = (metadata.native.get(key, {}).items() for key in ("texts", "numbers"))
    return [
        *((code, "s", 0, text.encode(errors="surrogateescape"), True) for code, text in texts),
        *((code, kind, len(values), values, True) for code, (kind, values) in numbers),
    ]
