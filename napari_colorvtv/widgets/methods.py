"""One widget for each method. Its fields follow from the method's parameters."""

import napari_colorvtv as cv
from napari_colorvtv.widgets.restoration import RestorationWidget


class OpponentWidget(RestorationWidget):
    title = "Double-opponent VTV"
    about = "Smooths each channel and the differences between channels, which keeps colors clean."
    method = cv.OpponentTV


class DecorrelatedWidget(RestorationWidget):
    title = "Decorrelated VTV"
    about = "Smooths color more than lightness. Good for photographs and brightfield sections."
    method = cv.DecorrelatedTV


class VectorialWidget(RestorationWidget):
    title = "Vectorial TV"
    about = "Lets the channels share their edges, without assuming that they look alike."
    method = cv.VectorialTV


class ChannelWidget(RestorationWidget):
    title = "Channel TV"
    about = "Smooths each channel alone, so nothing can pass from one stain into another."
    method = cv.ChannelTV


class TGVWidget(RestorationWidget):
    title = "Total generalized variation"
    about = "Keeps gradual shading smooth, where total variation would make steps of it."
    method = cv.TGV


class BeltramiWidget(RestorationWidget):
    title = "Beltrami"
    about = "Keeps strong edges as vectorial TV does, and blurs faint ripples gently."
    method = cv.Beltrami


class ChromaticityWidget(RestorationWidget):
    title = "Chromaticity and brightness"
    about = "Denoises the brightness and the direction of the color apart."
    method = cv.ChromaticityBrightness
    takes_damage = False
    noise_settings = ("noise",)


class WaveletWidget(RestorationWidget):
    title = "Wavelet shrinkage"
    about = "Shrinks small wavelet coefficients to zero. Quick, and kind to texture."
    method = cv.WaveletShrinkage
    takes_damage = False
    noise_settings = ("noise",)
    solver_settings = ("bounds", "dtype")


class SurfaceWidget(RestorationWidget):
    title = "Denoise on a surface"
    about = "For a picture that lies on a curved mirror, a sphere, a terrain or a membrane."
    method = cv.SurfaceTV
    takes_damage = False
    can_be_tried = False
    main_settings = ("method", "strength")
