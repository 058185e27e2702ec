"""Seeded damage, and a small file of each format to do it to."""

import re
import shutil
from pathlib import Path

import numpy as np

from napari_colorvtv.files import ImageFile, Metadata, write_image
from tests import vendor_makers as make


def damaged(content, seed):
    """By turns cut short, with a zeroed tail, with a changed word, and with a changed number."""
    rng, size = np.random.default_rng(seed), len(content)
    if seed % 4 < 2:
        kept = content[: rng.integers(size // 20, size)]
        return kept.ljust(size, b"\0") if seed % 4 else kept
    changed = bytearray(content)
    # Numbers in text, also in UTF-16.
    digits = [found.end() - 1 for found in re.finditer(rb'[=">]\0?[0-9]', content)]
    if seed % 4 == 3 and digits:
        changed[rng.choice(digits)] = rng.choice(list(b"0123456789-"))
        return bytes(changed)
    # Headers lie at either end, and their fields are seldom zero.
    places = np.flatnonzero(np.frombuffer(content, np.uint8))
    at = rng.choice(np.r_[places[:200], places[-200:], rng.choice(places, 200)])
    changed[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\xff" * 4, rng.bytes(4), b"\1\0\1\1"])
    return bytes(changed[:size])


def write_damaged(source, target, seed):
    """In a store one file is damaged: by turns four that describe it, and four chunks."""
    if source.is_file():
        target.write_bytes(damaged(source.read_bytes(), seed))
        return
    shutil.copytree(source, target, dirs_exist_ok=True)
    files = sorted(path for path in target.rglob("*") if path.is_file())
    files = [path for path in files if path.name.isdecimal() == bool(seed // 4 % 2)]
    chosen = files[np.random.default_rng(seed).integers(len(files))]
    chosen.write_bytes(damaged(chosen.read_bytes(), seed))


def small_files(folder):
    pixels = make.numbered(2, 2, 3)
    planes = {index: pixels[index] for index in np.ndindex(2, 2, 3)}
    blocks = [make.czi_block(x, T=t, C=c, Z=z) for (t, c, z), x in planes.items()]
    named = {f"C{c + 1:03}Z{z + 1:03}": x for (_, c, z), x in planes.items()}
    frames = list(np.moveaxis(pixels, 1, -1).reshape(6, 12, 16, 2))
    yield make.write_czi(folder / "a.czi", blocks)
    yield make.write_nd2(folder / "a.nd2", frames, [("T", 2), ("R", 3)], times=range(6))
    yield make.write_lif(folder / "a.lif", make.lif_image("a", pixels, "TCZYX"))
    yield make.write_oib(folder / "a.oib", named, {"X": 16, "Y": 12, "C": 2, "Z": 3})
    yield make.write_lsm(folder / "a.lsm", pixels[0], DimensionM=2, DimensionZ=3)
    yield make.write_dv(folder / "a.dv", pixels, "TCZ")
    yield make.write_mrc(folder / "a.mrc", pixels[0, 0])
    yield make.write_ics(folder / "a.ics", pixels[0], "x y z ch", compression="gzip")
    yield make.write_ims(folder / "a.ims", pixels)
    for name, image in {
        "a.ome.tif": ImageFile(pixels, Metadata(axes="TCZYX")),
        "imagej.tif": ImageFile(pixels, Metadata(axes="TCZYX", format="imagej")),
        "plain.tif": ImageFile(pixels, Metadata(axes="TCZYX", native={"compressed": True})),
        "a.ome.zarr": ImageFile(pixels, Metadata(axes="TCZYX")),
        "old.ome.zarr": ImageFile(pixels, Metadata(axes="TCZYX", native={"zarr_format": 2})),
        "a.png": ImageFile(make.PLANE, Metadata(axes="YX")),
        "a.jpg": ImageFile(make.PLANE, Metadata(axes="YX")),
    }.items():
        write_image(folder / name, image)
        yield folder / name
    yield Path(shutil.make_archive(folder / "a.ome.zarr", "zip", folder / "a.ome.zarr"))
