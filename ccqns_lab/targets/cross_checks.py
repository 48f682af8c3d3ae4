"""Where the trains of `auto` agree with each other, and what no agreement of theirs can show."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Check
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.likelihoods.disagreements import Disagreement
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.lines import COHERENT
from ccqns_lab.spectra.pulse_errors import PulseErrors

# Sides that differ by less than this share of the spectrum only widen its errors.
_SERIOUS = 0.3
# The loss is known to a few percent at best, so dephasing below this share of it is only bounded.
_UNDER_LOSS = 0.1
# A point lies on a line that raises it by this factor, and a train feels one that costs it this exponent.
_ON_LINE, _FELT = 1.1, 0.2
# The result is refuted if less than this share of the trains' band is left, and most trains are in doubt.
_LITTLE_LEFT = 0.1
# Jumps give a Lorentzian: a slope steeper than the first, or one that falls by the second at a shoulder.
_STEEP, _SHOULDER = -1.35, 0.4

_CAUSES = {
    "way": "The pulses do what the model lacks, or the noise is not on z alone. Try the target `axes`.",
    "length": "Jumps, a nearby defect or heating by the drive would do that.",
    "round": "The noise itself changed during the run. Repeat it.",
    "train": "Look for a defect, an unsteady drive or faulty counts there, and repeat the run.",
}
_UNCHECKED = "No XY8 train has felt the line near {:.4g} Hz, so it may be on x and y, as a defect's is."
_EQUIVALENT = (
    "Decays cannot exclude rare jumps, as of photons or of a neighbour. So the spectrum is "
    "Gaussian-equivalent: it predicts the decays, and is the noise's PSD if that is Gaussian."
)
_LORENTZIAN = (
    "The spectrum falls like a Lorentzian near {:.2g} Hz, as it would under jumps of the frequency. It is "
    "Gaussian-equivalent: it predicts the decays, but the PSD of jumps can be several times higher."
)


class Doubt(NamedTuple):
    """A disagreement in words, and the band that it leaves with no value to quote, if any."""

    message: str
    band: tuple[float, float] | None


def doubts(fit: Fit) -> Iterator[Doubt]:
    if part := fit.part(LadderLikelihood):
        yield from (_doubt(fit, part.data, found) for found in part.data.disagreements)


def is_quotable(fit: Fit, omega: Floats, spectrum: Floats) -> np.ndarray:
    """Where the trains agree, off lines of unchecked profile, and not deep under the drive's loss."""
    quotable = np.ones(len(omega), dtype=bool)
    for low, high in filter(None, (doubt.band for doubt in doubts(fit))):
        quotable &= (omega < low) | (omega > high)
    if part := fit.part(LadderLikelihood):
        for index in range(len(fit.noise.lines)):
            center, fwhm, _ = fit.noise.line(index)
            # Pulse errors split a filter, and so pose as the width of a line that is narrower than it.
            if center > fwhm and (
                fwhm < part.data.typical_resolution or not _is_checked(fit, part.data, index)
            ):
                quotable &= spectrum < _ON_LINE * fit.mean_noise.without_lines([index]).causal(omega)[0].real
        for errors in fit.noise.all(PulseErrors):
            flips, values = omega / np.pi, fit.noise.values_of(errors)
            loss = errors.exposures(flips, 0 * flips, omega) @ values
            if "lock" in part.data.ways:
                loss = np.minimum(loss, errors.exposures(0 * flips, flips, omega) @ values)
            quotable &= 2 * spectrum > _UNDER_LOSS * loss
    return quotable


def _is_checked(fit: Fit, data: LadderLikelihood, index: int) -> bool:
    """Whether XY8 has felt a line too. CPMG and spin locks alone cannot tell it from one on x."""
    overlaps = data.response.line_overlap("gaussian", fit.noise.values[fit.noise.line_slice(index)])[:, 2]
    return len(fit.noise.channels) > 1 or bool((overlaps[data.ways == "xy"] > _FELT).any())


def with_cross_checks(result: Result, fit: Fit, data: LadderLikelihood, model: NoiseModel) -> Result:
    spectrum, driven = result.spectrum(), data.fundamentals[data.fundamentals > 0]
    inside = (spectrum.omega >= driven.min()) & (spectrum.omega <= driven.max())
    measured = np.asarray(spectrum.resolved) & inside
    shoulder = _shoulder(model, spectrum.omega[measured])
    jumps = Check("gaussian_noise", "skipped", _EQUIVALENT)
    if shoulder:
        jumps = Check(jumps.name, "warn", _LORENTZIAN.format(shoulder / (2 * np.pi)))
    messages = [doubt.message for doubt in doubts(fit)]
    check = Check(
        "cross_checks", "pass", "In every band, all kinds and lengths of train and all rounds agree."
    )
    for index, line in enumerate(fit.noise.lines):
        center, fwhm, _ = fit.noise.line(index)
        if (
            line.shape not in COHERENT
            and max(fwhm, driven.min()) < center
            and not _is_checked(fit, data, index)
        ):
            check = replace(check, message=f"{check.message} {_UNCHECKED.format(center / (2 * np.pi))}")
    if messages:
        doubted = np.any([found.rows(data) for found in data.disagreements], axis=0)[
            data.fundamentals[data.point_of] > 0
        ]
        is_lost = measured.sum() < _LITTLE_LEFT * inside.sum() and doubted.mean() > 0.5
        opening = "No band can be trusted." if is_lost else "The errors there cover all sides."
        check = Check(
            check.name,
            "fail" if is_lost else "warn",
            " ".join([*messages, opening]),
            {"disagreements": len(messages)},
        )
    warnings = tuple(own.message for own in (check, jumps) if own.verdict in ("warn", "fail"))
    return replace(result, checks=(*result.checks, check, jumps), warnings=result.warnings + warnings)


def _doubt(fit: Fit, data: LadderLikelihood, found: Disagreement) -> Doubt:
    offsets = {side: fit.estimate({f"ladder.{found.name}:{side}": 1}) for side in found.sides(data)}
    high, low = (pick(offsets, key=lambda side: offsets[side].value) for pick in (max, min))
    gap = offsets[high].value - offsets[low].value
    said = f"The exponents of {high} exceed those of {low} by {gap:.0%}."
    if found.by == "train":
        gap, said = offsets[high].stderr, f"It is {found.scatter:.1%} of the contrast."
    points = np.unique(data.point_of[found.rows(data)])
    points, band = points[data.fundamentals[points] > 0], None
    if found.only is None and found.by != "round" and points.size:
        # What the gap amounts to, as a share of the spectrum under each train.
        omega, dephasing = (
            data.fundamentals[points],
            data.response.kernel[points] @ fit.noise.on_bins(data.bins)[0],
        )
        if (
            serious := gap * data.exponents[points] > _SERIOUS * np.minimum(dephasing, data.exponents[points])
        ).any():
            band = max(found.low, omega[serious].min() / 1.2), min(found.high, 1.2 * omega[serious].max())
    return Doubt(f"There is {found.described()}. {said} {_CAUSES[found.by]}", band)


def _shoulder(model: NoiseModel, omega: Floats) -> float | None:
    """The lowest frequency at which the smooth part of the spectrum looks like a Lorentzian."""
    if len(omega) < 2:
        return None
    noise = model.noise.without_lines(
        [k for k in range(len(model.noise.lines)) if np.subtract(*model.noise.line(k)[:2]) > 0]
    )
    grid = np.geomspace(omega[0], omega[-1], 40)
    above, below = (noise.causal(grid * factor)[0].real for factor in (2, 1 / 2))
    slopes = np.log(above / below) / np.log(4)
    shows = (slopes < _STEEP) | (np.maximum.accumulate(slopes).clip(max=0) - slopes > _SHOULDER)
    return float(grid[shows.argmax()]) if shows.any() else None
