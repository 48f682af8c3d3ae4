"""The moves for tones at a fixed phase. Their phases add before the cosine is taken, so no line stands in."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.core.arrays import Floats
from ccqns_lab.fitting.checks import scatters
from ccqns_lab.fitting.fit import Fit, Hypothesis, Part
from ccqns_lab.fitting.moves.alternatives import with_narrow_line
from ccqns_lab.fitting.selection import Move, Proposal
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.spectra.lines import COHERENT, TriggeredTone
from ccqns_lab.spectra.priors import Prior

_PHASES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
# The largest angle that the tone gives any train which still has a signal.
_ANGLES = np.array([0.4, 0.7, 1.0, 1.4, 1.9, 2.5, 3.2, 4, 5, 6.3, 8, 10, 13])
_MAINS = 2 * np.pi * np.outer([50, 60], [1, 2, 3, 5, 7])
# Grids hold their frequency to this share.
_MAINS_STRAYS = 1e-3
# A fit that took the tone for a line may have put it this many resolutions off.
_SHIFTS = np.linspace(-0.8, 0.8, 17)
_SIGNAL_LEFT = 0.2
# The background has adjusted to the line, so a scan recovers only a share of what the line gains.
_PROMISING = 0.4


def _triggered(fit: Fit) -> Iterator[Proposal]:
    """Each narrow line as such a tone, and further harmonics of the mains where the trains reach them."""
    if (part := fit.part(LadderLikelihood)) is None:
        return
    resolution, noise, is_found = part.data.typical_resolution, fit.noise, bool(fit.noise.all(TriggeredTone))
    mains = _MAINS[np.clip(_MAINS, part.data.bins.resolution / 4, part.data.fundamentals.max()) == _MAINS]
    for index, line in enumerate(noise.lines):
        center, fwhm, _ = noise.line(index)
        is_narrow = line.shape in COHERENT or (fwhm < 2 * resolution and (is_found or scatters(fit)))
        if is_narrow and line.channel == DEPHASING and not isinstance(line, TriggeredTone):
            centers = np.append(center + resolution * _SHIFTS, mains[np.abs(mains - center) < resolution])
            yield from _best(fit, fit.with_noise(noise.without_lines([index])), centers[centers > 0])
    if mains.size and (is_found or scatters(fit)) and len(noise.lines) < SEARCH.most_lines:
        yield from _best(fit, fit, mains)
    if mains.size and is_found:
        yield from _as_mains(fit, part)
    # Only the Ramsey trains, and trains that feel two tones at once, tell a tone's sign.
    places = [noise.parts[tone].stop - 1 for tone in noise.all(TriggeredTone)]
    for own in dict.fromkeys([tuple(places), *((place,) for place in places)] * is_found):
        start = fit.with_noise(noise.with_values(list(own), noise.values[list(own)] + np.pi))
        yield Proposal(f"reverse {len(own)} of the tones", start.solve, least_gain=SEARCH.suspected)


def _as_mains(fit: Fit, part: Part[LadderLikelihood]) -> Iterator[Proposal]:
    """Short trains hardly tell the tones' frequencies, and several tones can trap each other."""
    data, tones = part.data, fit.noise.all(TriggeredTone)
    centers = np.array([fit.noise.values_of(tone)[0] for tone in tones])
    weights, phases = (
        np.abs(data.phasors(fit.noise, part.nuisance)[1]) / data.stderr,
        data.response.phases(fit.noise)[0],
    )
    for harmonics in _MAINS:
        near = np.abs(harmonics[:, None] - centers).argsort(axis=0)
        if np.abs(centers / harmonics[near[0]] - 1).max() < 5 * _MAINS_STRAYS:
            return
        # Odd harmonics are the usual ones.
        for own in dict.fromkeys([tuple(np.unique(harmonics[near[0]])), tuple(harmonics[[0, 2, 3]])]):
            units = data.response.tone_phasors(np.array(own))[data.point_of] * weights[:, None]
            found = np.linalg.lstsq(np.hstack([units.real, -units.imag]), phases[data.point_of] * weights)[0]
            start = fit.with_noise(fit.noise.without(tones))
            for center, cos, sin in zip(own, *np.split(found, 2), strict=True):
                start = _with_tone(start, center, cos**2 + sin**2 + 1e-300, np.arctan2(sin, cos))
            hertz = ", ".join(f"{center / (2 * np.pi):.0f}" for center in own)
            name = f"take the tones for the mains at {hertz} Hz"
            yield Proposal(name, partial(start.solve, rounds=2), least_gain=SEARCH.suspected)


def _best(fit: Fit, rest: Hypothesis, centers: Floats) -> Iterator[Proposal]:
    """The best of a scan over the centre, the phase and the amplitude, if it is promising."""
    data, rows, nuisance = cast(Part[LadderLikelihood], rest.part(LadderLikelihood))
    floor, phasor = data.phasors(rest.noise, nuisance)
    units, phasor = data.response.tone_phasors(centers)[data.point_of], phasor / data.stderr
    has_signal = np.abs(phasor) * data.stderr > _SIGNAL_LEFT * nuisance[0]
    units /= (largest := np.abs(units[has_signal]).max(axis=0, initial=1e-300))
    felt = np.flatnonzero(np.abs(units).max(axis=1) * _ANGLES[-1] * np.minimum(np.abs(phasor), 1) > 0.1)
    measured, unturned = ((data.value - floor) / data.stderr)[felt], phasor[felt].real
    turns = (units[felt].T[:, None] * np.exp(1j * _PHASES)[:, None]).real.astype(np.float32)
    costs = np.array(
        [
            (
                (
                    measured
                    - np.abs(phasor[felt]) * np.cos(angle * turns + np.angle(phasor[felt]).astype(np.float32))
                )
                ** 2
            ).sum(axis=-1)
            for angle in _ANGLES.astype(np.float32)
        ]
    )
    angle, place, phase = np.unravel_index(costs.argmin(), costs.shape)
    gain = float(((measured - unturned) ** 2).sum() - costs.min()) / 2
    own = (((data.value - floor) / data.stderr - phasor.real) ** 2).sum() - (
        fit.linear.residual[rows] ** 2
    ).sum()
    if gain > SEARCH.suspected and gain > _PROMISING * own / 2:
        start = _with_tone(rest, centers[place], (_ANGLES[angle] / largest[place]) ** 2, _PHASES[phase])
        name = f"allow for a tone at a fixed phase near {centers[place] / (2 * np.pi):.4g} Hz"
        # The first claims that the run is triggered, and its scan had many chances.
        least_gain = SEARCH.established if fit.noise.all(TriggeredTone) else SEARCH.clear
        yield Proposal(name, partial(start.solve, rounds=2), least_gain=least_gain)


def _with_tone(rest: Hypothesis, center: float, weight: float, phase: float) -> Hypothesis:
    noise = with_narrow_line(rest, "tone", center, weight).noise
    line = noise.lines[-1]
    # So wide a prior is flat, and this probability gives it the density 1/2π.
    own = Prior.mixture(["phase"], phase, [30**2], [30 / np.sqrt(2 * np.pi)], step=0.3)
    prior = cast(Prior, line.prior)
    if center in _MAINS:
        prior = prior.near(noise.values_of(line), np.array([_MAINS_STRAYS * center, np.inf, np.inf]))
    tone = TriggeredTone(line.shape, line.channel, prior, line.slot, own)
    return rest.with_noise(noise.with_component(tone, np.append(noise.values_of(line), phase), line))


TRIGGERED_TONES = Move(_triggered, repeats=True, then=lambda before, after: after.reweighted())
