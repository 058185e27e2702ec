"""The reader and the writer that the manifest offers to napari."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image
from napari.utils.notifications import show_info

from napari_colorvtv.files import formats, slices
from napari_colorvtv.files.reading import titles_of
from napari_colorvtv.widgets.io.in_use import open_layers
from napari_colorvtv.widgets.io.reading import LayerData, read_layers
from napari_colorvtv.widgets.io.writing import prepare_saving
from napari_colorvtv.widgets.kit.background import as_plain_text
from napari_colorvtv.widgets.layers.heritage import HERITAGE_KEY

Paths = str | Sequence[str]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """A damaged file is taken too, so that the user learns what is wrong with it."""
    paths = _listed(path)
    if len(paths) != 1 or "://" in str(path):
        return None
    is_ours = formats.ZARR.recognizes(paths[0]) or not paths[0].is_dir()
    return _read if is_ours or any(map(slices.is_stack, slices.stacks_in(paths[0])[:1])) else None


def write_layers(path: str, layer_data: list[LayerData]) -> list[str]:
    if any(kind != "image" for *_, kind in layer_data):
        raise TypeError("This format holds images only; deselect the other layers.")
    try:
        layers = [_layer(data, options) for data, options, _ in layer_data]
        (saving := prepare_saving(Path(path), layers)).write(None)
    except ValueError as error:  # napari would take that for "no writer was found".
        raise OSError(str(error)) from None
    if saving.notes:
        show_info(" ".join(saving.notes))
    return [path]


def _read(paths: Paths) -> list[LayerData]:
    """Of several images the first opens at once. A dialog would stop a script."""
    path = _listed(paths)[0].absolute()
    titles, viewer = titles_of(path), napari.current_viewer()
    layers = read_layers(path)
    notes = layers[0][1]["metadata"][HERITAGE_KEY].header.metadata.notes
    if viewer is not None and len(titles) > 1:
        from napari_colorvtv.widgets.io.chooser import offer_images

        offer_images(viewer, path, titles)
        notes = [note for note in notes if "--series" not in note]
    for note in notes:
        show_info(as_plain_text(f"{path.name}: {note}."))
    return layers


def _listed(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | Path) else list(map(Path, path))


def _layer(data: Any, options: dict[str, Any]) -> Image:
    """The viewer's own if it has it, as only that knows the file that another reader opened."""
    own = next((x for x in open_layers() if x.metadata is options.get("metadata")), None)
    return Image(data, **{**options, "visible": False}) if own is None else own
