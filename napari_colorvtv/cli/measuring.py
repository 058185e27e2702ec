"""The commands that print figures and write nothing."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_colorvtv._version import __version__
from napari_colorvtv.api import estimate_noise
from napari_colorvtv.batch.failures import explain
from napari_colorvtv.batch.finding import Found, inputs_in
from napari_colorvtv.batch.fitting import unnamed_axis_notes
from napari_colorvtv.cli.messages import (
    one_line,
    print_error,
    print_json,
    print_left_out,
    print_note,
)
from napari_colorvtv.files import Header, ImageFile, read_image
from napari_colorvtv.files.guards import format_shape
from napari_colorvtv.files.metadata import reorder
from napari_colorvtv.metrics import compare


def report_noise(found: Found, axes: str | None, series: int | None, json: bool) -> int:
    entries: list[dict[str, Any]] = []
    print_left_out(found.left_out)
    for image in (x for path in found.images for x in inputs_in(found, path, series)):
        path, subject = image.path, {"input": image.path, "series": image.series}
        try:
            data, metadata = _read(path, axes, image.series)
            model = estimate_noise(data, axes=metadata.axes)
        except Exception as error:  # Whatever is wrong with one file, the others go on.
            print_error(message := f"{image}: {explain(error, path).removeprefix(f'{path}: ')}")
            entries.append({**subject, "status": "failed", "error": message})
            continue
        figures = {
            name: np.asarray(getattr(model, name)).tolist()
            for name, parameter in model.parameters().items()
            if not parameter.hidden
        }
        entries.append({**subject, "status": "done", "summary": model.describe(), **figures})
        if not json:
            print(one_line(f"{image}: {model.describe()}"), flush=True)
    if json:
        print_json({"version": __version__, "files": entries})
    return int(any(entry["status"] == "failed" for entry in entries))


def report_comparison(image: Path, reference: Path, axes: str | None, json: bool) -> None:
    ours, theirs = _read(image, axes), _read(reference, None)
    letters, data = ours.metadata.axes, theirs.data
    # The same picture is YXS in a PNG and CYX in an OME-Zarr.
    wanted, stored = letters.replace("S", "C"), theirs.metadata.axes.replace("S", "C")
    if sorted(wanted) == sorted(stored):
        data = reorder(data, stored, wanted)
    if data.shape != ours.data.shape:
        raise ValueError(
            f"{image} is {format_shape(ours.data.shape)} and {reference} is "
            f"{format_shape(data.shape)}; they need the same shape"
        )
    result = compare(ours.data, data, axes=letters)
    if json:
        figures = {name: getattr(result, name) for name in ("psnr", "ssim", "ciede2000")}
        print_json({"version": __version__, **figures})
    else:
        color = "" if result.ciede2000 is None else f", CIEDE2000 {result.ciede2000:.3f}"
        print(f"PSNR {result.psnr:.2f} dB, SSIM {result.ssim:.4f}{color}")


def _read(path: Path, axes: str | None, series: int | None = None) -> ImageFile:
    data, metadata = read_image(path, series)
    header = Header(data.shape, data.dtype, metadata)
    for note in (*metadata.notes, *([] if axes else unnamed_axis_notes(metadata.axes, header))):
        print_note(path, note)
    return ImageFile(data, replace(metadata, axes=(axes or metadata.axes).upper()))
