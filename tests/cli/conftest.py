from typing import NamedTuple

import numpy as np
import pytest
import tifffile
from skimage.data import astronaut

from napari_colorvtv.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    errors: list[str]


@pytest.fixture
def colorvtv(tmp_path, monkeypatch, capfd):
    """Runs the command in a fresh folder. Arguments are split at spaces, except for paths."""
    monkeypatch.chdir(tmp_path)

    def run(line, *paths):
        status = main([*line.split(" "), *map(str, paths)])
        out, err = capfd.readouterr()
        return Ran(status, out, err.splitlines())

    return run


@pytest.fixture
def noisy(tmp_path):
    """An RGB image, which is also saved as noisy.tif."""
    clean = astronaut()[100:164, 180:260]
    image = np.clip(clean + np.random.default_rng(0).normal(0, 12, clean.shape), 0, 255)
    tifffile.imwrite(tmp_path / "noisy.tif", image.astype(np.uint8))
    return image.astype(np.uint8)
