"""Specimens, cameras, defects and earlier processing, crossed at random into images with a truth.

Each table has kinds for tuning and kinds that are held out. No constant is fitted on the latter.
"""

import io
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np
import tifffile
from PIL import Image
from scipy import fft, ndimage, spatial

SIDE = 224
PHOTONS = 2, 10_000
SOURCES = (
    "fmd/*_clean.png",
    "fluorescence_noise/*_clean.*",
    "exposure_pairs/*_clean.tif",
    "histology/*.png",
    "kodak/*.png",
    "microscopy/hela-cells.tif",
    "microscopy/xyc_*.tif",
)
OPTICS = 0.7
"""The width of a blur that each scene gets, so that little of its own noise counts as truth."""

Generator, Array = np.random.Generator, np.ndarray
Step = Callable[[Array], Array]
Y, X = np.indices((SIDE, SIDE), float)


def scenes_of(data: Path, part: str) -> dict[str, Array]:
    """Channels first. A checksum of its name puts a scene in one half, for good."""
    scenes = {}
    for pattern in SOURCES:
        for path in sorted(data.glob(pattern)):
            if part in ("all", ("tuning", "held-out")[zlib.crc32(path.name.encode()) % 2]):
                image = np.atleast_3d((tifffile if path.suffix == ".tif" else iio).imread(path))
                image = image if image.shape[0] <= 4 else np.moveaxis(image, -1, 0)
                name = f"{path.parent.name}/{path.stem.removesuffix('_clean')}"
                scenes[name] = ndimage.gaussian_filter(image[:3], OPTICS, output="f4", axes=(1, 2))
    if not scenes:
        raise SystemExit(f"no scenes in {data}")
    return scenes


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _imaged(specimen: Array, rng: Generator, widths: tuple[float, float] = (0.6, 1.5)) -> Array:
    """Through the optics, on a background."""
    image = ndimage.gaussian_filter(specimen.astype(float), rng.uniform(*widths))
    return image / image.max() + _log_uniform(rng, 0.01, 0.7)


def _across(rng: Generator) -> tuple[Array, Array]:
    """Coordinates that are upright half of the time."""
    angle = rng.choice([0, np.pi / 2, *rng.uniform(0, np.pi, 2)])
    return X * np.cos(angle) + Y * np.sin(angle), Y * np.cos(angle) - X * np.sin(angle)


def _any(rng: Generator, scenes: dict[str, Array]) -> Array:
    folders = [name.partition("/")[0] for name in scenes]
    odds = 1 / np.array([folders.count(folder) for folder in folders])
    return scenes[rng.choice(list(scenes), p=odds / odds.sum())]


def real(rng: Generator, scenes: dict[str, Array]) -> Array:
    scene = _any(rng, scenes)
    top, left = rng.integers(np.subtract(scene.shape[1:], SIDE - 1))
    return scene[rng.integers(len(scene)), top : top + SIDE, left : left + SIDE].astype(float)


def low_power(rng: Generator, scenes: dict[str, Array]) -> Array:
    """Pixels that are larger than the optics resolve, so that texture reaches every frequency."""
    scene = _any(rng, scenes)
    plane, step = scene[rng.integers(len(scene))].astype(float), rng.integers(2, 5)
    plane = ndimage.uniform_filter(plane, step - 1)[::step, ::step].clip(0)
    return np.pad(plane, (0, SIDE), "symmetric")[:SIDE, :SIDE]


def striations(rng: Generator) -> Array:
    phase = 2 * np.pi * _across(rng)[0] / _log_uniform(rng, 4, 20)
    return _imaged(np.exp(rng.uniform(0.5, 2) * np.cos(phase)), rng, (0, 0.8))


def spot_array(rng: Generator) -> Array:
    pitch = rng.integers(8, 30)
    u, v = (along % pitch - pitch / 2 for along in _across(rng))
    return _imaged(np.hypot(u, v) < pitch * rng.uniform(0.12, 0.3), rng, (0.3, 1.2))


def kymograph(rng: Generator) -> Array:
    image, count = np.zeros((SIDE, SIDE)), rng.integers(8, 50)
    speeds = rng.normal(0, 0.4, count) * (rng.random(count) < rng.choice([0, 0.5]))
    for start, speed in zip(rng.uniform(0, SIDE, count), speeds, strict=True):
        image += rng.uniform(0.3, 1) * np.exp(-np.square(X - start - speed * Y) / 0.5)
    return _imaged(image.T if rng.random() < 0.5 else image, rng, (0.4, 1.2))


def _strokes(rng: Generator, count: int, length: float) -> Array:
    image, along = np.zeros((SIDE, SIDE)), np.linspace(-length / 2, length / 2, int(3 * length))
    for y, x, angle, brightness in rng.random((count, 4)) * (SIDE, SIDE, np.pi, 1):
        places = np.rint([y + along * np.sin(angle), x + along * np.cos(angle)]).astype(int)
        np.add.at(image, tuple(places % SIDE), 0.2 + brightness**2)
    return image


def lines(rng: Generator) -> Array:
    image = _strokes(rng, rng.integers(3, 40), 200)
    image[rng.integers(10, SIDE - 10, rng.integers(0, 3))] += 4
    return _imaged(image, rng)


def mesh(rng: Generator) -> Array:
    return _imaged(_strokes(rng, rng.integers(400, 3000), 40), rng, (0.7, 1.5))


def fine_texture(rng: Generator) -> Array:
    texture = ndimage.gaussian_filter(rng.normal(size=X.shape), rng.uniform(0.6, 2))
    return (1 + rng.uniform(0.05, 0.3) * texture / texture.std()).clip(0)


def grains(rng: Generator) -> Array:
    """Crowded points, of which a few are far brighter than the rest."""
    return _imaged(rng.gamma(_log_uniform(rng, 0.05, 1), size=X.shape), rng, (0.65, 1.5))


def puncta(rng: Generator) -> Array:
    image, count = np.zeros((SIDE, SIDE)), int(_log_uniform(rng, 3, 300))
    image[*rng.integers(0, SIDE, (2, count))] = rng.uniform(0.3, 1, count)
    return _imaged(image, rng, (0.45, 1.6))


def lone_cell(rng: Generator) -> Array:
    y, x = rng.uniform(40, SIDE - 40, 2)
    inside = np.hypot(Y - y, X - x) < rng.uniform(10, 35)
    return _imaged(inside * fine_texture(rng), rng) - 0.008


def honeycomb(rng: Generator) -> Array:
    """The walls between the cells of an epithelium, regular or not."""
    pitch = rng.uniform(7, 30)
    row, column = np.indices((int(SIDE / pitch * 1.2) + 2,) * 2).reshape(2, -1)
    centers = pitch * np.c_[row * 0.866, column + row % 2 / 2]
    centers += rng.normal(0, pitch * rng.choice([0, 0.2]), centers.shape)
    near, second = spatial.KDTree(centers).query(np.c_[Y.ravel(), X.ravel()], 2)[0].T
    return _imaged(np.exp(-np.square(second - near)).reshape(X.shape), rng)


def rings(rng: Generator) -> Array:
    radius = np.hypot(Y - rng.uniform(0, SIDE), X - rng.uniform(0, SIDE))
    return _imaged(1 + np.cos(radius * rng.uniform(0.2, 0.8) + radius**2 / 1200), rng, (0.3, 1))


def fibers(rng: Generator) -> Array:
    grain = ndimage.gaussian_filter(rng.normal(size=X.shape), (rng.uniform(4, 30), 0.5))
    turned = ndimage.map_coordinates(grain / grain.std(), _across(rng), mode="mirror")
    return _imaged(np.exp(0.5 * turned), rng, (0.5, 1))


def speckle(rng: Generator) -> Array:
    pupil = np.hypot(*np.meshgrid(*[fft.fftfreq(SIDE)] * 2)) < rng.uniform(0.08, 0.22)
    return _imaged(
        abs(fft.ifft2(pupil * np.exp(2j * np.pi * rng.random(X.shape)))) ** 2, rng, (0, 0)
    )


def bars(rng: Generator) -> Array:
    """A resolution target."""
    image = np.zeros((SIDE, SIDE))
    for _ in range(rng.integers(5, 40)):
        width, (y, x) = rng.integers(2, 9), rng.integers(0, SIDE, 2)
        for bar in range(3):
            image[y : y + 5 * width, x + 2 * bar * width :][:, :width] = 1
        image = image.T
    image = image if rng.random() < 0.5 else 1 - image
    return _imaged(image, rng, (0.4, 1.2))


def phase_contrast(rng: Generator) -> Array:
    """Dark cells with bright halos, on an even gray."""
    blobs = ndimage.gaussian_filter(rng.normal(size=X.shape), rng.uniform(3, 9))
    thickness = ndimage.gaussian_filter((blobs > blobs.std()) * fine_texture(rng), 1)
    relief = ndimage.gaussian_filter(thickness, 5) - thickness
    return 1 + rng.uniform(0.2, 0.8) * relief / abs(relief).max()


def counts(light: Array, rng: Generator) -> Array:
    return rng.poisson(light).astype(float)


class Recording(NamedTuple):
    image: Array
    gain: float
    offset: float
    read_noise: float = 0.0
    """In photons."""
    excess: float = 1.0
    """The variance of a photon's signal over the square of its mean, plus 1."""


def counter(light: Array, rng: Generator) -> Recording:
    return Recording(counts(light, rng), 1, 0)


def ccd(light: Array, rng: Generator) -> Recording:
    read = rng.uniform(0.7, 4)
    image = counts(light, rng) + rng.normal(0, read, light.shape)
    return Recording(image, rng.choice([0.5, 1, 2.2, 4]), 100, read)


def emccd(light: Array, rng: Generator) -> Recording:
    image = rng.gamma(counts(light, rng)) + rng.normal(0, 0.1, light.shape)
    return Recording(image, rng.uniform(3, 30), 200, 0.1, 2)


def scanner(light: Array, rng: Generator) -> Recording:
    """Its amplifier carries some noise over into the next pixel."""
    noise, share = counts(light, rng) - light, rng.uniform(0.1, 0.3)
    image = light + (1 - share) * noise + share * np.roll(noise, 1, axis=-1)
    return Recording(image, rng.uniform(2, 6), rng.choice([10, 100]), 0, np.nan)


def video(light: Array, rng: Generator) -> Recording:
    """Eight bits, with the same noise at every brightness."""
    gain = 220 / light.max()
    image = light + rng.normal(0, _log_uniform(rng, 1, 12) / gain, light.shape)
    return Recording(image, gain, 20, 0, np.nan)


def scmos(light: Array, rng: Generator) -> Recording:
    """Each pixel has a read noise and a sensitivity of its own."""
    read = rng.lognormal(0.2, 0.45, light.shape)
    image = counts(light * rng.normal(1, 0.003, light.shape), rng) + rng.normal(0, read)
    return Recording(image, 2.17, 100, float(np.sqrt(np.mean(read**2))))


def hybrid(light: Array, rng: Generator) -> Recording:
    """Counts that were stretched to fill the range."""
    return Recording(counts(light, rng), rng.uniform(3, 20), 0)


def sound(image: Array, truth: Array, rng: Generator) -> None:
    pass


def hot_pixels(image: Array, truth: Array, rng: Generator) -> None:
    hot = rng.random(image.shape) < _log_uniform(rng, 1e-4, 5e-3)
    height = np.std(image - truth) * 20 + np.ptp(truth) * rng.uniform(0.5, 5)
    image[hot] += height * rng.uniform(rng.choice([0.3, 1]), 1, hot.sum())


def offsets(image: Array, truth: Array, rng: Generator) -> None:
    sizes = rng.uniform(0.15, 0.6, 2) * rng.permutation([1, rng.integers(2)])
    rows, columns = np.std(image - truth) * sizes[:, None] * rng.normal(size=(2, SIDE))
    image += rows[:, None] + columns + 100  # Such a sensor has a bias, and is not cut off at 0.
    truth += 100


def lost_lines(image: Array, truth: Array, rng: Generator) -> None:
    (image if rng.random() < 0.7 else image.T)[rng.integers(2, SIDE - 2, rng.integers(1, 8))] = 0


def saturation(image: Array, truth: Array, rng: Generator) -> None:
    limit = np.ceil(np.quantile(image, rng.uniform(0.9, 0.995)))
    for each in image, truth:
        np.minimum(each, limit, out=each)


def dead_pixels(image: Array, truth: Array, rng: Generator) -> None:
    draw, share = rng.random(image.shape), _log_uniform(rng, 2e-4, 5e-3)
    image[draw < share], image[draw > 1 - share] = 0, 2 * image.max()


def cosmic_rays(image: Array, truth: Array, rng: Generator) -> None:
    image += (_strokes(rng, rng.integers(1, 6), 3) > 0) * 3 * np.ptp(image)


def banding(image: Array, truth: Array, rng: Generator) -> None:
    """A camera with several amplifiers gives each band of columns an offset."""
    offsets = rng.normal(0, 0.3 * np.std(image - truth), SIDE).repeat(rng.choice([2, 4, 16]))
    image += offsets[:SIDE] + 100
    truth += 100


def raw(rng: Generator) -> Step:
    return lambda image: image


def registered(rng: Generator) -> Step:
    shift, order = rng.uniform(-3, 3, 2), rng.choice([1, 1, 3])
    return partial(ndimage.shift, shift=shift, order=order, mode="reflect")


def rotated(rng: Generator) -> Step:
    angle, mode = _log_uniform(rng, 1, 45), rng.choice(["reflect", "constant"])
    return partial(ndimage.rotate, angle=angle, order=rng.choice([1, 3]), reshape=False, mode=mode)


def enlarged(rng: Generator) -> Step:
    factor, order = rng.choice([1.3, 1.5, 2, 2, 3]), rng.choice([0, 1, 1, 3, 3])
    side = int(1.4 * SIDE / factor)
    return lambda image: ndimage.zoom(image[:side, :side], factor, order=order, mode="reflect")


def stitched(rng: Generator) -> Step:
    """Four tiles, each with a gain of its own, cut hard or faded into each other."""
    gains, (y, x) = rng.uniform(0.5, 1.6, (2, 2)), rng.integers(70, SIDE - 70, 2)
    field = gains[(y < Y).astype(int), (x < X).astype(int)]
    field = ndimage.uniform_filter(field, rng.choice([1, 15]))
    return lambda image: image * field


def smoothed(rng: Generator) -> Step:
    return partial(ndimage.gaussian_filter, sigma=rng.uniform(0.5, 1))


def sheared(rng: Generator) -> Step:
    """As a light sheet's planes are deskewed."""
    matrix = [[1, 0], [rng.uniform(0.1, 0.9), 1]]
    return partial(ndimage.affine_transform, matrix=matrix, order=1, mode="mirror")


def phase_shifted(rng: Generator) -> Step:
    shift = rng.uniform(-3, 3, 2)
    return lambda image: fft.ifft2(ndimage.fourier_shift(fft.fft2(image), shift)).real


def resized(rng: Generator) -> Step:
    side = int(SIDE * rng.uniform(0.6, 1.6))
    how = Image.Resampling(rng.choice([1, 2, 3]))
    return lambda image: np.asarray(Image.fromarray(image.astype("f4")).resize((side, side), how))


def binned(rng: Generator) -> Step:
    return lambda image: image.reshape(SIDE // 2, 2, SIDE // 2, 2).mean(axis=(1, 3))


def undistorted(rng: Generator) -> Step:
    """A lens's barrel distortion, corrected."""
    offsets = np.array([Y, X]) - SIDE / 2
    places = SIDE / 2 + offsets * (1 - rng.uniform(0.05, 0.3) * (offsets**2).sum(axis=0) / SIDE**2)
    return partial(ndimage.map_coordinates, coordinates=places, order=rng.choice([1, 3]))


def sharpened(rng: Generator) -> Step:
    amount = rng.uniform(0.3, 1.2)
    return lambda image: image + amount * (image - ndimage.gaussian_filter(image, 1.5))


class Kinds(NamedTuple):
    tuning: tuple[str, ...]
    held_out: tuple[str, ...]

    def pick(self, rng: Generator, part: str) -> str:
        return str(rng.choice(self.tuning + self.held_out * (part != "tuning")))


def _kinds(tuning: str, held_out: str) -> Kinds:
    return Kinds(tuple(tuning.split()), tuple(held_out.split()))


SPECIMENS = _kinds(
    "real " * 5
    + "low_power " * 3
    + "striations spot_array kymograph lines mesh fine_texture grains puncta lone_cell",
    "real honeycomb rings fibers speckle bars phase_contrast",
)
CAMERAS = _kinds("counter ccd ccd emccd scanner video", "scmos hybrid")
DEFECTS = _kinds(
    "sound " * 6 + "hot_pixels cosmic_rays offsets lost_lines saturation", "dead_pixels banding"
)
PROCESSING = _kinds(
    "raw " * 6 + "registered rotated enlarged flat_fielded stitched smoothed subtracted compressed",
    "raw raw raw sheared phase_shifted resized sharpened gamma binned undistorted",
)


class Crossed(NamedTuple):
    seed: int
    specimen: str
    camera: str
    defect: str
    processing: str
    photons: float
    truth: Array
    image: Array
    sound: Array
    """The same without its hot pixels or lost lines."""
    before: Array
    """The image as it was recorded."""
    step: Step
    """What was done to that."""
    law: tuple[float, float]
    """The gain and offset of the recorded noise, as `NoiseModel` has them. NaN if not white."""


def _compressed(image: Array, quality: int) -> Array:
    Image.fromarray(np.rint(image).clip(0, 255).astype("u1")).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return np.asarray(Image.open(file), float)


def cross(scenes: dict[str, Array], seed: int, part: str, **fixed: str) -> Crossed:
    """`fixed` names any of the four kinds."""
    rng = np.random.default_rng(seed)
    tables = {"specimen": SPECIMENS, "camera": CAMERAS, "defect": DEFECTS, "processing": PROCESSING}
    kinds = {name: table.pick(rng, part) for name, table in tables.items()} | fixed
    specimen, camera, defect, processing = kinds.values()
    light = globals()[specimen](*(rng, scenes) if specimen in ("real", "low_power") else (rng,))
    light *= (photons := _log_uniform(rng, *PHOTONS)) / light.max()
    y, x = rng.uniform(0.4, 0.6, 2) * SIDE
    vignette = np.exp(-rng.uniform(1.2, 3.2) * (np.square(Y - y) + np.square(X - x)) / SIDE**2)
    light *= vignette if processing == "flat_fielded" else 1
    made = globals()[camera](light, rng)
    gain = min(made.gain, 60_000 / made.image.max())
    image, truth = gain * made.image + made.offset, gain * light + made.offset
    intact = image.copy()
    globals()[defect](image, truth, rng)
    intact = (
        intact if defect in ("hot_pixels", "dead_pixels", "cosmic_rays", "lost_lines") else image
    )
    before, top = np.rint(image).clip(0, 65535), np.quantile(image, 0.999)
    law = (
        gain * made.excess,
        made.offset - (gain * made.read_noise**2 + 1 / 12 / gain) / made.excess,
    )
    dark, exponent, quality = np.quantile(truth, 0.05), rng.uniform(0.5, 0.8), rng.integers(75, 96)
    steps: dict[str, Step] = {
        "flat_fielded": lambda values: (values - made.offset) / vignette,
        "subtracted": lambda values: np.maximum(values - np.rint(dark), 0),
        "compressed": lambda values: (values * (240 / top)).clip(0, 255),
        "gamma": lambda values: 255 * (np.maximum(values, 0) / top) ** exponent,
    }
    step = steps.get(processing) or globals()[processing](rng)
    image, intact = step(before), step(np.rint(intact).clip(0, 65535))
    if processing == "compressed":
        image, intact = (_compressed(each, int(quality)) for each in (image, intact))
    # Some programs round their result again, where that loses next to nothing.
    if rng.random() < 0.4 and np.std(image - step(truth)) > 2:
        image, intact = np.rint([image, intact])
    return Crossed(
        seed, *kinds.values(), photons, step(truth), image.astype("f4"), intact, before, step, law
    )
