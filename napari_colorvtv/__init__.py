"""Restore color and multichannel images with vectorial total variation."""

from napari_colorvtv import _released_paths
from napari_colorvtv._version import __version__ as __version__
from napari_colorvtv.api import deblur, decompose, denoise, enhance_detail, estimate_noise, inpaint
from napari_colorvtv.color import gamma_map
from napari_colorvtv.core.monitor import ConvergenceWarning
from napari_colorvtv.imaging.psf import DiscPSF, GaussianPSF, MotionPSF
from napari_colorvtv.metrics import compare
from napari_colorvtv.pipeline.recipe import Recipe
from napari_colorvtv.solver.methods.automatic import Automatic
from napari_colorvtv.solver.methods.bregman import ColorBregman
from napari_colorvtv.solver.methods.chromaticity import ChromaticityBrightness
from napari_colorvtv.solver.methods.wavelet import WaveletShrinkage
from napari_colorvtv.solver.noise import NoiseModel
from napari_colorvtv.solver.priors import (
    TGV,
    Beltrami,
    ChannelTV,
    DecorrelatedTV,
    OperatorTV,
    OpponentTV,
    SurfaceTV,
    VectorialTV,
)
from napari_colorvtv.solver.priors.geometries import (
    HeightMap,
    LevelSet,
    Metric,
    Panorama,
    Paraboloid,
)
from napari_colorvtv.solver.terms.fidelities import Gaussian, Impulse, NoiseBall, Poisson

__all__ = [
    "TGV",
    "Automatic",
    "Beltrami",
    "ChannelTV",
    "ChromaticityBrightness",
    "ColorBregman",
    "ConvergenceWarning",
    "DecorrelatedTV",
    "DiscPSF",
    "Gaussian",
    "GaussianPSF",
    "HeightMap",
    "Impulse",
    "LevelSet",
    "Metric",
    "MotionPSF",
    "NoiseBall",
    "NoiseModel",
    "OperatorTV",
    "OpponentTV",
    "Panorama",
    "Paraboloid",
    "Poisson",
    "Recipe",
    "SurfaceTV",
    "VectorialTV",
    "WaveletShrinkage",
    "compare",
    "deblur",
    "decompose",
    "denoise",
    "enhance_detail",
    "estimate_noise",
    "gamma_map",
    "inpaint",
]

_released_paths.install()
