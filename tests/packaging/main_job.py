"""Run by a fresh environment: find the plugin as napari does, and restore its sample."""

import importlib.resources
import sys
from pathlib import Path

from napari.components import ViewerModel
from npe2 import PluginManifest
from qtpy.QtWidgets import QApplication

import napari_colorvtv

assert Path(napari_colorvtv.__file__).resolve().is_relative_to(Path(sys.argv[1]).resolve())
manifest = PluginManifest.from_distribution("napari-colorvtv")
manifest.validate_imports()
assert importlib.resources.files("napari_colorvtv").joinpath(manifest.icon.split(":")[1]).is_file()
commands = {command.title: command.python_name for command in manifest.contributions.commands}


def load(title):
    module, name = commands[title].split(":")
    return getattr(importlib.import_module(module), name)


application, viewer = QApplication([]), ViewerModel()
clean, noisy = (viewer.add_image(data, **look) for data, look, _ in load("Stained tissue, noisy")())
widget = load("Double-opponent VTV")(viewer)
widget.run()
while widget.runner.busy:
    application.processEvents()
    application.thread().msleep(20)
before, after = (
    napari_colorvtv.compare(x.data, clean.data).psnr for x in (noisy, viewer.layers[-1])
)
print(f"gain {after - before}")
