"""Refit the priors by which the spectrum of the noise is told from that of texture.

    python benchmarks/fit_spectra.py DATA [--images 2400]

On the stress benchmark's tuning kinds without defects, every explanation of each image's floor is
scored by the error that Wiener's filter would then leave there. Harm counts three times. The priors
are searched one at a time, on every second image, and the rest are only reported.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from crossing import Crossed
from fitting import descend
from stress import crossings

from napari_colorvtv.solver.noise import forensics, lapped, periodic, spectra, spectrum_fit
from napari_colorvtv.solver.noise.floor import find_floor

STEP, OVERLAP = 4, 4.0
LEFT = 0.05
"""The share of the noise that stays, however well it is known."""
KEPT = 60
"""Only explanations that fit within this of the best can win."""


class Trial(NamedTuple):
    name: str
    signs: spectrum_fit.Signs
    fits: spectrum_fit.Fits
    losses: np.ndarray
    """In dB, for each fit."""


def trial(case: Crossed) -> Trial | None:
    planes = [case.image]
    if periodic.is_periodic(case.image) or lapped.is_noise_free(planes):
        return None
    cut, scene, noise = (
        lapped.transform([plane.astype("f4")], STEP, (None, None))
        for plane in (case.image, case.truth + 1e-3 * case.image, case.image - case.truth)
    )
    if (usable := ~np.isnan(cut.level)).sum() < 300:
        return None
    past = forensics.Past(planes, forensics.rounding_variance(planes), OVERLAP, False)
    floor = find_floor(cut.level[usable], cut.coefficients[usable] ** 2, past.rounding, OVERLAP)
    signal, true = (each.coefficients[usable][floor.flat] ** 2 for each in (scene, noise))
    signal, true = (
        np.average(each, 0, 1 / (true.mean(axis=1) + 0.01 * true.mean())) for each in (signal, true)
    )
    family = spectra.joined(spectra.white(), spectrum_fit.candidates(past))
    fits = spectrum_fit.fit(floor, family)
    members, textures = np.nonzero(fits.misfit < fits.misfit.min() + KEPT)
    assumed = fits.noise[members, textures, None] * fits.family.noise[members] + floor.rounding

    def error(removed: np.ndarray) -> np.ndarray:
        errors = (1 - removed) ** 2 * true + removed**2 * signal + LEFT * true
        return 10 * np.log10(errors[..., 1:].sum(axis=-1))

    errors = error(np.minimum(assumed / floor.spectrum, 1))
    losses = errors - error(true / (true + signal + 1e-30))
    losses += 2 * np.maximum(errors - error(np.zeros(1)), 0)
    few = spectra.Family(family.kinds[members], *[np.empty(0)] * 3)
    fits = spectrum_fit.Fits(few, *(table[members, textures, None] for table in fits[1:]))
    return Trial(str(case[:6]), spectrum_fit.signs_of(floor, past), fits, losses)


class Table(NamedTuple):
    """The costs are linear in the priors. The rows of each trial follow each other."""

    fixed: np.ndarray
    slopes: np.ndarray
    losses: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, trials: list[Trial]) -> "Table":
        parts, count = [], len(spectrum_fit.PRIORS)
        for _, signs, fits, losses in trials:
            now, fixed, *units = (
                spectrum_fit.costs(fits, signs, spectrum_fit.Priors(*priors))[:, 0]
                for priors in (spectrum_fit.PRIORS, np.zeros(count), *np.eye(count))
            )
            near = now < now.min() + KEPT / 2
            parts.append((fixed[near], (np.array(units)[:, near] - fixed[near]).T, losses[near]))
        starts = np.cumsum([0, *(len(part[0]) for part in parts[:-1])])
        return cls(*map(np.concatenate, zip(*parts, strict=True)), starts)

    def under(self, priors: spectrum_fit.Priors) -> np.ndarray:
        """Each trial's loss."""
        costs = self.fixed + self.slopes @ priors
        least = np.minimum.reduceat(costs, self.starts)
        wins = costs == least.repeat(np.diff([*self.starts, len(costs)]))
        return np.maximum.reduceat(np.where(wins, self.losses, -np.inf), self.starts)


def search(table: Table, priors: spectrum_fit.Priors) -> spectrum_fit.Priors:
    def loss(sizes: dict[str, float]) -> float:
        return float(table.under(spectrum_fit.Priors(**sizes)).mean())

    return spectrum_fit.Priors(**descend(loss, priors._asdict(), (2, 1.4), worth=0.004))


def kinds_of(number: int) -> dict[str, str]:
    """Some have a grain over their white noise, which no other camera leaves."""
    grainy = {"camera": "intensified", "processing": "raw"} if number % 25 == 0 else {}
    return {"defect": "sound"} | grainy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public images")
    parser.add_argument("--images", type=int, default=2400)
    options = parser.parse_args()
    cross = crossings(options.data, "tuning", 1)
    cases = (cross(number, **kinds_of(number)) for number in range(options.images))
    trials = list(filter(None, map(trial, cases)))
    fitted, others = Table.of(trials[::2]), Table.of(trials[1::2])
    for priors in spectrum_fit.PRIORS, search(fitted, spectrum_fit.PRIORS):
        print(priors)
        for name, table in ("fitted", fitted), ("others", others):
            found = table.under(priors)
            print(f"  {name}: {found.mean():.3f} dB, and {np.mean(found > 3):.1%} over 3 dB")


if __name__ == "__main__":
    main()
