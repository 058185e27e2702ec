"""What a result's type keeps of the light and the peaks.

python benchmarks/result_types.py DATA
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import common
import dask.array as da
import imageio.v3 as iio
import numpy as np
import tifffile

sys.path.insert(0, str(Path(__file__).parents[1]))


import napari_colorvtv as vtv
from napari_colorvtv.files import read_image
from tests.stains import puncta


def compared(title: str, recipe: vtv.Recipe, image: np.ndarray) -> None:
    """Each total is the worst channel's, and each figure the worse of in memory and lazy."""
    results = [np.asarray(recipe.run(own).image) for own in (image, da.from_array(image))]
    exact, asked = (replace(recipe, dtype=name).run(image).image for name in ("float32", "input"))
    within = tuple(axis for axis, letter in enumerate(recipe.axes) if letter != "C")

    def change(*arrays: np.ndarray) -> str:
        shares = [each.sum(within, dtype=float) / image.sum(within) - 1 for each in arrays]
        return f"{100 * max(np.ravel(shares), key=abs):+.2f} %"

    types = " or ".join(dict.fromkeys(result.dtype.name for result in results))
    peak = f"{100 * min(float(result.max()) for result in results) / exact.max():.1f} %"
    common.row(title, types, change(*results), peak, change(exact), change(asked))


def light(data: Path) -> None:
    columns = "type", "total", "peak", "total in float32", "total in the input's type"
    common.heading("Against the input's total, and float32's peak", "image", *columns)
    cell = iio.imread(data / "fmd/Confocal_BPAE_G_1_clean.png").astype(float)
    for photons in 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100:
        counts = np.random.default_rng(0).poisson(photons * cell / cell.mean()).astype(np.uint16)
        compared(f"A cell at {photons} photons", vtv.Recipe(axes="YX"), counts)
    for name in "xyc_8bit__nuclei_nup.tif", "xyc_16bit__cell_dna_mts_actin.tif":
        image, metadata = read_image(data / "microscopy" / name)
        compared(name, vtv.Recipe(axes=metadata.axes), np.asarray(image))
    spots = puncta(0)[0].clip(0, 255).astype(np.uint8)
    compared("Spots, deblurred", vtv.Recipe("deblur", psf=vtv.GaussianPSF(1.4), axes="YX"), spots)
    optics = vtv.OpticalPSF(na=1.45, wavelength=461, immersion=1.512)
    recipe = vtv.Recipe("deblur", psf=optics, axes="ZYX", spacing=(0.3, 0.13, 0.13))
    nucleus = tifffile.imread(data / "deconvolution/nucleus_widefield.tif")
    compared("The nucleus, deconvolved", recipe, nucleus)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vtv.RestorationWarning)
    light(common.parse(__doc__, ["light"]).data)
