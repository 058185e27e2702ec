"""The figures of a comparison, as a table for the screen, the clipboard and a CSV file."""

import csv
import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.metrics import common_range, measure_change, measure_closeness
from napari_colorvtv.widgets.layers.image import LayerImage

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


class Measure(NamedTuple):
    title: str
    style: str
    """The format of its numbers on the screen."""
    help: str

    def show(self, value: float) -> str:
        return "–" if math.isnan(value) else f"{value:{self.style}}"


_PSNR = Measure("PSNR, dB", ".2f", "Peak signal-to-noise ratio. Higher is better.")
_SSIM = Measure("SSIM", ".4f", "Structural similarity. 1 is identical.")
_DELTA_E = Measure("ΔE2000", ".2f", "Mean perceived color difference. Below 1 it is hard to see.")
_REMOVED = Measure("Noise removed, rms", ".4g", "The size of Before − After, in the image's units.")
_STRUCTURE = Measure(
    "Structure in residual",
    "z.2f",
    "The correlation between neighboring pixels of Before − After. For fine noise, 0 is about "
    "right: below it noise is left, and above it detail is going too. Grainy noise raises it.",
)
_GAMMA = Measure(
    "Change in γ, %", "+z.1f", "Of the mean colorfulness. Color noise counts as color."
)
_TOTAL_HELP = "The change in this channel's total intensity. Measurements need it near 0."


class Named(NamedTuple):
    name: str
    image: LayerImage
    base: LayerImage
    """The same pixels of the reference, or of the image before."""


class Figures(NamedTuple):
    measures: list[Measure]
    names: list[str]
    values: list[list[float]]
    """One row for each name."""
    note: str

    def layout(self) -> tuple[list[list[str]], list[str], dict[str, str]]:
        """The rows, header and tooltips for the screen, where few columns fit."""
        cells = [list(map(Measure.show, self.measures, row)) for row in self.values]
        titles = [measure.title for measure in self.measures]
        help = {measure.title: measure.help for measure in self.measures}
        if _PSNR in self.measures:
            rows = [[name, *row] for name, row in zip(self.names, cells, strict=True)]
            return rows, ["Layer", *titles], help
        rows = [list(row) for row in zip(titles, *cells, strict=True)]
        header = ["", *self.names] if len(self.names) > 1 else []
        return rows, header, help

    def text(self, delimiter: str = ",") -> str:
        """With all digits. An apostrophe keeps a spreadsheet from running a name as a formula."""
        buffer = io.StringIO()
        writer = csv.writer(buffer, delimiter=delimiter)
        writer.writerow(["Layer", *(measure.title for measure in self.measures)])
        for name, row in zip(self.names, self.values, strict=True):
            guard = "'" if name.lstrip(" ").startswith(_FORMULA_SIGNS) else ""
            writer.writerow([guard + name, *("" if math.isnan(v) else v for v in row)])
        return buffer.getvalue()


def against_reference(entries: Sequence[Named], white: float | None, monitor: Monitor) -> Figures:
    is_rgb = entries[0].image.layers[0].rgb
    measures, values = [_PSNR, _SSIM, *[_DELTA_E] * is_rgb], []
    for index, (_, image, base) in enumerate(entries):
        data, reference, axes = image.read(), base.read(), Axes.of(image.shape, image.axes)
        # All rows are measured against one white, so that they can be ranked.
        own = common_range(data, reference, axes, monitor)
        white = white or own
        with monitor.part(index / len(entries), (index + 1) / len(entries)):
            psnr, ssim, delta_e = measure_closeness(data, reference, axes, white, monitor)
        values.append([psnr, ssim, math.nan if delta_e is None else delta_e][: len(measures)])
    note = f"Against the reference, with {white:g} as white."
    if white == np.iinfo(np.uint16).max:
        note += " If the camera has fewer than 16 bits, set White under Options."
    return Figures(measures, [entry.name for entry in entries], values, note)


def blind(entries: Sequence[Named], channels: Sequence[str], monitor: Monitor) -> Figures:
    colorful = len(channels) > 1
    titles = [f"Total of {name}, %" for name in channels] if colorful else ["Total intensity, %"]
    totals = [Measure(title, "+z.2f", _TOTAL_HELP) for title in titles]
    measures, values = [_REMOVED, _STRUCTURE, *[_GAMMA] * colorful, *totals], []
    for index, (_, image, base) in enumerate(entries):
        with monitor.part(index / len(entries), (index + 1) / len(entries)):
            axes = Axes.of(image.shape, image.axes)
            change = measure_change(image.read(), base.read(), axes, monitor)
        shares = [*[change.gamma] * colorful, *change.totals]
        values.append([change.removed, change.structure, *(100 * share for share in shares)])
    note = "What changed from Before. With a reference you get PSNR, SSIM and ΔE2000."
    return Figures(measures, [entry.name for entry in entries], values, note)
