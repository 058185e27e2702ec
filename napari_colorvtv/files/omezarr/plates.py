"""Plates and wells: the fields that they hold, and the groups around restored fields."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files.metadata import PRODUCT
from napari_colorvtv.files.omezarr.stores import Node


@dataclass(frozen=True)
class Plate:
    """A plate, or one well by itself."""

    groups: dict[str, dict[str, Any]]
    """The OME entries of each group above the fields, by its path."""
    fields: list[str]
    zarr_format: int

    @classmethod
    def of(cls, node: Node) -> "Plate | None":
        if "plate" in node.ome:
            groups = {"": {"plate": node.ome["plate"]}}
            wells = [str(well["path"]) for well in node.ome["plate"]["wells"]]
        elif "well" in node.ome:
            groups, wells = {}, [""]
        else:
            return None
        fields = []
        for well in wells:
            # An absent well gets a field too, so that it is reported and not passed over.
            found = (node / well).children() if (node / well).exists else ["0"]
            entries = (node / well).ome.get("well") or {"images": [{"path": p} for p in found]}
            groups.setdefault(well.rpartition("/")[0], {})
            groups[well] = {"well": entries}
            fields += [f"{well}/{image['path']}".lstrip("/") for image in entries["images"]]
        for path in (*groups, *fields):
            if path.startswith("/") or set(path) & set("\\:") or {".", ".."} & set(path.split("/")):
                raise FileError(f"it lists a field at {path!r:.60}, which is no path inside it")
        return cls(groups, fields, node.zarr_format)

    def obstacle(self, target: Path) -> str | None:
        """Why the restored fields may not go into `target`, if there is a reason."""
        if not (target.exists() or target.is_symlink()):
            return None
        try:
            ours = Node(target).attributes.get(PRODUCT) == {"fields": self.fields}
        except (ValueError, TypeError):
            ours = False
        return None if ours else f"{target} is no result of such a plate, and is never replaced"

    def lay_out(self, folder: Path) -> None:
        """Write the groups, without fields."""
        import zarr

        for path, entries in self.groups.items():
            attributes: dict[str, Any]
            if self.zarr_format == 2:
                attributes = {key: {**entry, "version": "0.4"} for key, entry in entries.items()}
            else:
                attributes = {"ome": {**entries, "version": "0.5"}} if entries else {}
            attributes |= {} if path else {PRODUCT: {"fields": self.fields}}
            zarr.create_group(folder / path, zarr_format=self.zarr_format, attributes=attributes)  # type: ignore[arg-type]
