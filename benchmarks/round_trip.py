"""From a microscope's file to a saved result in napari, against the command; and a long batch.

    python benchmarks/round_trip.py DATA

It needs a display; on Linux, xvfb-run will do.
"""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import common
import napari
import numpy as np
import tifffile
from preview import open_widget, wait_until, working
from skimage.data import astronaut

from napari_colorvtv import Recipe
from napari_colorvtv.batch.finding import find_images, inputs_in
from napari_colorvtv.cli import main as command
from napari_colorvtv.files import ImageFile, read_image
from napari_colorvtv.widgets.io.chooser import add_layers
from napari_colorvtv.widgets.io.reading import read_layers

PLUGIN = "napari-colorvtv"


def differences(ours: ImageFile, commands: ImageFile) -> list[str]:
    """The digest by which a batch knows its own work is left aside."""
    made = commands.metadata.provenance
    assert made is not None
    theirs = vars(commands.metadata) | {"provenance": dataclasses.replace(made, request=None)}
    pixels = np.asarray(ours.data), np.asarray(commands.data)
    found = [] if np.array_equal(*pixels, equal_nan=True) else ["pixels"]
    for name, value in vars(ours.metadata).items():
        try:
            np.testing.assert_equal(value, theirs[name])
        except AssertionError:
            found.append(name)
    return found


def seen(layers: list[Any]) -> list[tuple[Any, ...]]:
    return [
        (x.data.shape, x.axis_labels, *x.scale, *x.units, x.colormap.name, x.name.split(" · ")[:-1])
        for x in layers
    ]


def files(viewer: Any, data: Path, folder: Path) -> None:
    formats = ".ome.tif", ".tif", ".ome.zarr"
    common.heading("What differs from the command's file, or when reopened", "file", *formats)
    widget = open_widget(viewer, "Denoise")
    listed = find_images([str(data / "microscopy"), str(data / "vendor")])
    for image in (x for path in listed.images for x in inputs_in(listed, path, None)):
        viewer.layers.clear()
        sources = add_layers(viewer, read_layers(*image))
        widget.run()
        wait_until(lambda: not widget.runner.busy)
        ours, commands = ([folder / f"{image.name} {who}{x}" for x in formats] for who in "ab")
        for target in ours:
            widget.result_bar.save(target)
            wait_until(lambda: not widget.runner.busy)
        cells = []
        for saved, again in zip(ours, commands, strict=True):
            flags = ["--format", "imagej"] if saved == ours[1] else []
            flags += [] if image.series is None else ["--series", str(image.series)]
            command(["run", str(saved), str(image.path), str(again), "--quiet", *flags])
            found = differences(read_image(saved), read_image(again))
            layers = viewer.open(saved, plugin=PLUGIN)
            recipe = Recipe.from_toml(layers[0].metadata["colorvtv"]["recipe"])
            found += ["layers"] * (seen(layers) != seen(sources))
            found += ["recipe"] * (recipe != Recipe.load(again))
            cells.append(", ".join(found) or "nothing")
        common.row(image.name, *cells)
    viewer.layers.clear()


def batch(viewer: Any, data: Path, folder: Path) -> None:
    (raw := folder / "raw").mkdir()
    for number in range(50):
        noisy = common.noisy(astronaut(), 20, number).clip(0, 255).astype(np.uint8)
        tifffile.imwrite(raw / f"{number:02}.tif", noisy)
    (raw / "07.tif").write_bytes((raw / "07.tif").read_bytes()[:9999])
    widget = open_widget(viewer, "Batch")
    widget.inputs.paths, widget.output.paths = [raw], [folder / "restored"]
    wait_until(lambda: not working())
    common.heading("50 files, one of them damaged", "run", "longest pause in ms", "status")
    for name, last in ("cancelled", 25), ("resumed", 50):
        widget.run()
        stall = wait_until(lambda last=last: len(widget.table.outcomes) >= last)
        widget.run_bar.cancel_button.native.click()
        stall = max(stall, wait_until(lambda: not widget.busy))
        common.row(name, f"{1e3 * stall:.0f}", widget.status.value)
    print(len(list((folder / "restored").iterdir())), "results;", widget.table.outcomes[7].error)


def main() -> None:
    parts = {"files": files, "batch": batch}
    arguments, viewer = common.parse(__doc__, list(parts)), napari.Viewer()
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](viewer, arguments.data, Path(folder))
    viewer.close()


if __name__ == "__main__":
    main()
