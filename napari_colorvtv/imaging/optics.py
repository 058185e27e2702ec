"""A microscope's point-spread function, from its optics."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import lru_cache

import numpy as np

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.parameters import Choice, Number, parameter
from napari_colorvtv.core.voxels import VoxelSize
from napari_colorvtv.imaging.diffraction import Lens, on_pixels, through_pinhole
from napari_colorvtv.imaging.measured_psf import Remarks
from napari_colorvtv.imaging.psf import GeneratedPSF, Kernel

MICROSCOPES = ("widefield", "confocal", "two-photon")
NO_SPACING = (
    "OpticalPSF needs the voxel size in µm, and there is none; give spacing, such as "
    "(0.3, 0.1, 0.1) for Z, Y, X"
)
_STOKES_RATIO, _TWO_PHOTON_RATIO = 0.94, 1.8
"""A usual excitation over the emission: 488 or 920 nm for GFP."""
_INFRARED, _SHORTEST = 700, 150
# Chosen by eye, on the real nucleus of the deconvolution benchmark.
_LOBES, _CONE = 24, 0.62
"""A widefield PSF's depth in axial radii, and its radius over that of the cone of light there.

Every plane of the true one holds the same light. Cut off sooner, it puts ghosts above and below an
object. Made narrower, it leaves haze in the first and last planes.
"""
_PLANES_BEYOND = 6
"""For a deeper stack it grows, until light reaches from so far outside it to the other end."""
_FEWEST_LOBES, _USUAL_SAMPLES = 2, 2**23
"""On a very fine grid it goes less far, so as to stay near this size."""
_FINEST_STEP, _WIDEST_PIXEL, _LONGEST_STEP = 1e-3, 20, 100
"""In µm, Airy radii and axial radii. A judgment of what nobody records."""


class OpticalPSF(GeneratedPSF, key="optical-psf"):
    """The blur of a fluorescence microscope, by vectorial diffraction. It needs `spacing` in µm.

    It chooses its own size, and a widefield one grows to span a deep stack. In 2-D it is the plane
    of best focus. In 3-D, Z rises into the sample.

    References
    ----------
    B. Richards and E. Wolf, "Electromagnetic Diffraction in Optical Systems, II", 1959.

    S. F. Gibson and F. Lanni, "Experimental Test of an Analytical Model of Aberration in an
    Oil-Immersion Objective Lens Used in Three-Dimensional Light Microscopy", 1992.

    Examples
    --------
    >>> OpticalPSF(1.4, 520, kind="confocal").kernel((0.2, 0.08, 0.08)).shape
    (19, 31, 31)
    """

    title = "Microscope"
    _size_advice = "check that the voxel size is in µm"

    na: float = parameter(Number("The objective's numerical aperture", low=0.01, high=2))
    wavelength: float | tuple[float, ...] = parameter(
        Number(
            "The emission in nm: one, or one for each channel. A channel with 0 is transmitted "
            "light, and is left as it is",
            low=0,
            high=3000,
            many=True,
        )
    )
    immersion: float = parameter(
        Number("The immersion's refractive index: air 1, water 1.333, oil 1.515", low=1, high=2.5),
        default=1.515,
    )
    _: KW_ONLY
    kind: str = parameter(
        Choice("The kind of microscope", choices=MICROSCOPES), default="widefield"
    )
    sample: float | None = parameter(
        Number(
            "The sample's refractive index. By default the immersion's",
            low=1,
            high=2.5,
            optional=True,
        ),
        default=None,
    )
    depth: float = parameter(
        Number("How far the specimen lies below the coverslip, in µm", low=0, high=2000),
        default=0.0,
    )
    pinhole: float | tuple[float, ...] = parameter(
        Number(
            "A confocal's pinhole diameter in Airy units: one, or one for each channel",
            low=0,
            high=20,
            many=True,
        ),
        default=1.0,
    )
    excitation: float | tuple[float, ...] | None = parameter(
        Number(
            "The laser's wavelength in nm. By default 0.94 times the emission, or for two photons "
            "1.8 times. There, a wavelength from 700 nm on is itself taken for the laser's",
            low=0,
            high=3000,
            many=True,
            optional=True,
        ),
        default=None,
    )

    def _validate(self) -> None:
        if self.na >= self.immersion:
            raise ValueError(
                f"na must be below the immersion's index, got {self.na:g} and {self.immersion:g}"
            )
        counts = {np.size(self.wavelength)}
        for name in "excitation", "pinhole":
            counts.add(np.size(getattr(self, name) or 0))
            if len(counts - {1}) > 1:
                raise ValueError(f"{name} needs one value, or as many as wavelength")
        if not self._lit:
            raise ValueError("wavelength 0 means transmitted light, so there is nothing to deblur")
        for name, shortest in zip(("wavelength", "excitation"), np.min(self._lit, 0), strict=True):
            if (nm := 1000 * shortest) < _SHORTEST:
                raise ValueError(f"{name} is in nm, and must be at least {_SHORTEST}, got {nm:g}")

    def kernel(self, spacing: Sequence[float] | None = None) -> Kernel:
        """The blur, summing to 1, for this voxel size in µm along (Z, Y,) X.

        With several wavelengths, the channels come first.
        """
        if spacing is None:
            raise ValueError(NO_SPACING)
        steps = self._steps(spacing)
        self._check_size(steps)
        kernels = _kernels(self, steps, self._shape(steps))
        return (kernels if len(kernels) > 1 else kernels[0]).copy()

    def _for_image(self, axes: Axes, voxel: VoxelSize, remarks: Remarks) -> Kernel:
        letters = "".join(axes.letters[axis] for axis in axes.zyx)
        if letters not in ("YX", "ZYX"):
            raise ValueError(f"OpticalPSF needs the axes YX or ZYX, and the image has {letters}")
        if len(self._colors) not in (1, axes.channel_count):
            raise ValueError(
                f"psf has {len(self._colors)} wavelengths, but the image has "
                f"{axes.channel_count} channels; it needs one, or one for each"
            )
        self._check_voxel(voxel)
        remarks.warnings += filter(None, [self._too_coarse(voxel)])
        remarks.notes.append(f"The voxel size was {' × '.join(f'{v:.4g}' for v in voxel)} µm.")
        self._check_size(steps := self._steps(voxel))
        shape = self._shape(steps)
        if self.kind == "widefield" and letters == "ZYX":
            most = _USUAL_SAMPLES // math.prod(shape[1:])
            reach = min(axes.shape[axes.zyx[0]] + _PLANES_BEYOND, most)
            shape = (max(shape[0], 2 * reach + 1), *shape[1:])
        return _kernels(self, steps, shape)

    def _describe(self) -> str:
        def listed(values: float | tuple[float, ...]) -> str:
            kept = np.delete(values, self._transmitted) if np.size(values) > 1 else values
            return ", ".join(f"{value:g}" for value in np.atleast_1d(kept))

        colors, pinholes = listed(self.wavelength), listed(self.pinhole)
        more = f", a pinhole of {pinholes} Airy units" * (self.kind == "confocal")
        if self.sample is not None:
            more += f", {self.depth:g} µm deep in a sample of index {self.sample:g}"
        return (
            f"The PSF was a {self.kind} microscope's, with NA {self.na:g}, an immersion of index "
            f"{self.immersion:g}, and {colors} nm{more}."
        ) + "".join(
            f" Channel {index + 1} was left as it is, as transmitted light."
            for index in self._transmitted
        )

    def _steps(self, spacing: Sequence[float]) -> tuple[float, ...]:
        steps = np.atleast_1d(
            Number("", low=0, exclusive=True, many=True).check("spacing", tuple(spacing))
        )
        if len(steps) > 3:
            raise ValueError(f"spacing has {len(steps)} entries; it needs those of (Z,) Y and X")
        return tuple(steps.tolist())

    @property
    def _lens(self) -> Lens:
        return Lens(self.na, self.immersion, self.sample or self.immersion, self.depth)

    @property
    def _colors(self) -> list[tuple[float, float]]:
        """Each channel's emission and excitation, in µm."""
        emission = np.atleast_1d(self.wavelength)
        usual = _STOKES_RATIO * emission
        if self.kind == "two-photon":
            usual = np.where(emission < _INFRARED, _TWO_PHOTON_RATIO, 1) * emission
        lasers = usual if self.excitation is None else self.excitation
        each = np.broadcast(emission / 1000, np.divide(lasers, 1000), self.pinhole)
        return [(float(emitted), float(exciting)) for emitted, exciting, _ in each]

    @property
    def _lit(self) -> list[tuple[float, float]]:
        """The `_colors` of the channels of fluorescence."""
        return [colors for colors in self._colors if colors[0]]

    @property
    def _transmitted(self) -> list[int]:
        return [index for index, (emission, _) in enumerate(self._colors) if not emission]

    def _extent(self, spacing: tuple[float, ...]) -> tuple[float, float]:
        """From the center along Z and along the radius, in µm."""
        lens, wavelength = self._lens, max(c[self.kind == "two-photon"] for c in self._lit)
        airy, spread = lens.airy_radius(wavelength), abs(lens.marginal_shift)
        slope = min(math.tan(math.asin(self.na / self.immersion)), 1)
        # Scanning lights little outside the focus, so its PSF ends sooner.
        usual = {"confocal": min(2.5 + np.max(self.pinhole), 6), "two-photon": 3}.get(self.kind, 6)
        is_cone = self.kind == "widefield" and len(spacing) == 3
        for lobes in np.linspace(_LOBES if is_cone else usual, _FEWEST_LOBES, 26).tolist():
            depth = lobes * lens.axial_radius(wavelength) + spread / 2
            radius = (min(lobes, usual) + 1.5) * airy + slope * spread / 4
            if is_cone:
                radius = max(radius, _CONE * slope * depth * math.sqrt(lobes / _LOBES))
            if 8 * depth * radius**2 < _USUAL_SAMPLES * math.prod(spacing) or len(spacing) < 3:
                break
        return depth, radius

    def _reach(self, spacing: tuple[float, ...]) -> Sequence[float]:
        depth, radius = self._extent(spacing)
        reach = [radius / step for step in spacing[-2:]]
        return [depth // spacing[0], *reach] if len(spacing) == 3 else reach

    def _profiles(
        self, colors: tuple[float, float], pinhole: float, planes: Kernel, radii: Kernel
    ) -> Kernel:
        lens, (emission, excitation) = self._lens, colors
        if self.kind == "two-photon":
            return lens.intensity(excitation, planes, radii) ** 2
        emitted = lens.intensity(emission, planes, radii)
        if self.kind == "widefield":
            return emitted
        detected = through_pinhole(emitted, radii, pinhole * lens.airy_radius(emission))
        return detected * lens.intensity(excitation, planes, radii)

    def _focus(self, colors: tuple[float, float]) -> float:
        """Where the axis is brightest. A mismatch moves that from the paraxial focus."""
        lens = self._lens
        planes = np.linspace(-0.25, 1.25, 601) * lens.marginal_shift
        on_axis = lens.intensity(colors[self.kind == "two-photon"], planes, np.zeros(1))
        return float(planes[on_axis.argmax()])

    def _check_voxel(self, spacing: Sequence[float]) -> None:
        """Refuse sizes that must be in another unit, such as nm or m."""
        lens, wavelength = self._lens, max(map(max, self._lit))
        limits = [
            ("pixel", size, _WIDEST_PIXEL * lens.airy_radius(wavelength)) for size in spacing[-2:]
        ]
        limits += [
            ("Z step", size, _LONGEST_STEP * lens.axial_radius(wavelength)) for size in spacing[:-2]
        ]
        for name, size, most in limits:
            if not _FINEST_STEP <= size <= most:
                raise ValueError(
                    f"a {name} of {size:g} µm cannot be right for NA {self.na:g}; "
                    f"{self._size_advice}, as in 0.065 for 65 nm"
                )

    def _too_coarse(self, spacing: Sequence[float]) -> str | None:
        """A warning, where a voxel is so large that the blur lies mostly within it."""
        lens, narrowing = self._lens, {"confocal": 1.15, "two-photon": 1.41}.get(self.kind, 1)
        wavelength = min(color[self.kind != "widefield"] for color in self._lit) / narrowing
        # Both are twice the step that Nyquist's rule asks of a widefield microscope.
        limits = [("pixels", max(spacing[-2:]), wavelength / (2 * self.na))]
        limits += [("Z steps", spacing[0], lens.axial_radius(wavelength))] * (len(spacing) == 3)
        if not (coarse := [entry for entry in limits if entry[1] > entry[2]]):
            return None
        found = " and ".join(f"{name} of {step:.3g} µm" for name, step, _ in coarse)
        advised = " and ".join(f"{limit / 2:.2g} µm" for *_, limit in coarse)
        return (
            f"The sampling is too coarse for deconvolution to help much: {found} hide the blur; "
            f"check the voxel size, or record at {advised}."
        )


@lru_cache(maxsize=2)
def _kernels(psf: OpticalPSF, spacing: tuple[float, ...], shape: tuple[int, ...]) -> Kernel:
    """Kept, since a run, its preview and each file of a batch ask for the same."""
    depth, height, width = (length // 2 for length in (1, 1, *shape)[-3:])
    step, down, across = (spacing[0], spacing[0], *spacing)[-3:]
    kernels = []
    pinholes = np.broadcast_to(psf.pinhole, len(psf._colors)).tolist()
    for colors, pinhole in zip(psf._colors, pinholes, strict=True):
        if not colors[0]:
            kernels.append(point := np.zeros(shape))
            point.flat[point.size // 2] = 1
            continue
        airy, focus = psf._lens.airy_radius(min(colors)), psf._focus(colors)
        planes = step * np.arange(-depth, depth + 1) + (
            round(focus / step) * step if depth else focus
        )
        farthest = math.sqrt(2) * psf._extent(spacing)[1] + (1 + pinhole) * airy
        radii = np.arange(0, farthest, airy / 24)
        parts = min(2 * math.ceil(3 * max(down, across) / airy) + 1, 41)
        profiles = psf._profiles(colors, pinhole, planes, radii)
        kernel = on_pixels(profiles, radii, (height, width), (down, across), parts)
        kernels.append(kernel.reshape(shape) / kernel.sum())
    return np.stack(kernels)
