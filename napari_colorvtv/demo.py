"""Restore a sample and show its γ-map: in napari, or as a picture where no window can open."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw

from napari_colorvtv import compare, denoise, gamma_map
from napari_colorvtv.imaging import examples

if TYPE_CHECKING:
    from magicgui.widgets import Widget
    from napari import Viewer
    from napari.utils.events import Event

_PLUGIN = "napari-colorvtv"
_WINDOW = 1360, 720
"""Fits a small laptop, and leaves room for three captions."""
_TITLE_BAR = 40
_VIRIDIS = np.array([[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="demo", description="Restore a noisy tissue section.")
    parser.add_argument("--picture", type=Path, help="write this PNG file and open no window")
    picture = parser.parse_args(arguments).picture
    print("Restoring a noisy tissue section. The first run also compiles the solver.", flush=True)
    if picture is None and _can_open_window():
        import napari

        viewer = napari.Viewer()
        fit_to_screen(viewer)
        present(viewer)
        print("The three layers are shown side by side; Ctrl+G stacks them again.", flush=True)
        napari.run()
        return
    try:
        write_picture(picture or Path("colorvtv-demo.png"))
    except OSError as error:
        parser.exit(1, f"The picture could not be written: {error}\n")


def fit_to_screen(viewer: "Viewer") -> None:
    """In the middle of it. napari keeps the corner that its smaller window had."""
    from qtpy.QtGui import QGuiApplication

    if (screen := QGuiApplication.primaryScreen()) is not None:
        free = screen.availableGeometry()
        width, height = min(_WINDOW[0], free.width()), min(_WINDOW[1], free.height() - _TITLE_BAR)
        left, top = (free.width() - width) // 2, (free.height() - height + _TITLE_BAR) // 2
        viewer.window.set_geometry(free.left() + left, free.top() + top, width, height)


def present(viewer: "Viewer") -> list["Widget"]:
    """Do what a user would: open the sample, press Run, and show the result's γ-map.

    Returns the two widgets, which are still at work.
    """
    clean, noisy = viewer.open_sample(_PLUGIN, "tissue")
    dock, denoiser = viewer.window.add_plugin_dock_widget(_PLUGIN, "Denoise")
    _, mapper = viewer.window.add_plugin_dock_widget(_PLUGIN, "γ-map", tabify=True)

    def arrange(event: "Event") -> None:
        layer = event.value
        layer.name_overlay.visible = True
        if layer.rgb:
            _print_psnr(noisy.data, layer.data, clean.data)
            mapper.picker.choose(layer)
            mapper.run()
        else:
            viewer.layers.events.inserted.disconnect(arrange)
            dock.raise_()
            noisy.name_overlay.visible = True
            viewer.canvas.grid.update({"shape": (1, -1), "spacing": 6.0, "enabled": True})
            viewer.scene.camera.zoom = viewer.canvas.size[0] / len(noisy.data)

    viewer.layers.events.inserted.connect(arrange, position="last")
    denoiser.run()
    return [denoiser, mapper]


def write_picture(path: Path) -> None:
    """Write the sample, its restoration and the restoration's γ-map side by side."""
    sample = examples.tissue()
    restored = denoise(sample.image)
    _print_psnr(sample.image, restored, sample.clean)
    gamma = gamma_map(restored)
    stops = np.linspace(0, np.percentile(gamma, 99.5), len(_VIRIDIS))
    colored = np.dstack([np.interp(gamma, stops, column) for column in _VIRIDIS.T])
    panels = np.hstack([sample.image, restored, colored.astype(np.uint8)])
    picture = Image.fromarray(np.pad(panels, ((32, 0), (0, 0), (0, 0))))
    for index, title in enumerate(("Before", "After", "Gamma map")):
        ImageDraw.Draw(picture).text((index * gamma.shape[1] + 8, 5), title, font_size=18)
    picture.save(path, "PNG")
    print(f"Wrote {path}")


def _print_psnr(noisy: np.ndarray, restored: np.ndarray, clean: np.ndarray) -> None:
    before, after = (compare(image, clean).psnr for image in (noisy, restored))
    print(f"PSNR: {before:.2f} dB before, {after:.2f} dB after", flush=True)


def _can_open_window() -> bool:
    """Tried in a process of its own, because Qt aborts the one in which it fails."""
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return False
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        return False
    probe = "from qtpy.QtWidgets import QApplication; QApplication([])"
    return subprocess.run([sys.executable, "-c", probe], check=False).returncode == 0


if __name__ == "__main__":
    main()
