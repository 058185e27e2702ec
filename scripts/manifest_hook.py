"""Build hook that puts the top-level napari.yaml inside the package, where napari looks for it."""

import shutil
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGED = "napari_colorvtv/napari.yaml"


class ManifestHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, "napari.yaml")
        if version != "editable":
            build_data["force_include"][str(source)] = PACKAGED
            return
        link = Path(self.root, PACKAGED)
        link.unlink(missing_ok=True)
        try:
            link.symlink_to(Path("..", source.name))
        except OSError:  # Windows grants symbolic links only in developer mode.
            shutil.copyfile(source, link)
