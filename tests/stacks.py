"""Small simulated stacks."""

import numpy as np
import tifffile
from scipy import ndimage, signal

from napari_colorvtv import OpticalPSF

VOXEL = 0.25, 0.1, 0.1
CONFOCAL = OpticalPSF(1.4, 520, kind="confocal")
OFFSET = 100


def threads(shape=(16, 48, 48), seed=0):
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(shape[1] * shape[2] // 400):
        start, end = rng.uniform((0.3, 0, 0), (0.7, 1, 1), (2, 3)) * shape
        np.add.at(scene, tuple(np.linspace(start, end, 150).astype(int).T), 1)
    return ndimage.gaussian_filter(scene, 0.8)


def record(scene, psf=CONFOCAL, photons=300, seed=0):
    """The camera's image, and the scene in its units."""
    kernel = psf if isinstance(psf, np.ndarray) else psf.kernel(VOXEL[-scene.ndim :])
    light, rng = signal.fftconvolve(scene, kernel, "same").clip(0), np.random.default_rng(seed)
    scale = photons / light.max()
    image = rng.poisson(scale * light) + rng.normal(OFFSET, 1.5, scene.shape)
    return image.astype(np.float32), scale * scene + OFFSET


def write_with_optics(path, image):
    """An OME-TIFF from a confocal with a water objective of NA 1.2. Its sizes are in nm."""
    sizes = " ".join(
        f'Size{letter}="{size}" PhysicalSize{letter}="{1000 * step}" PhysicalSize{letter}Unit="nm"'
        for letter, size, step in zip("ZYX", image.shape, VOXEL, strict=True)
    )
    description = f"""<?xml version="1.0" encoding="UTF-8"?>
<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument ID="Instrument:0">
<Objective ID="Objective:0" LensNA="0.3" Immersion="Air"/>
<Objective ID="Objective:1" LensNA="1.2" Immersion="Water"/>
</Instrument>
<Image ID="Image:0"><ObjectiveSettings ID="Objective:1"/>
<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="float" SizeC="1" SizeT="1" {sizes}>
<Channel ID="Channel:0" AcquisitionMode="LaserScanningConfocalMicroscopy" EmissionWavelength="520"/>
<TiffData/></Pixels></Image></OME>"""
    tifffile.imwrite(path, image, description=description, metadata=None, photometric="minisblack")
