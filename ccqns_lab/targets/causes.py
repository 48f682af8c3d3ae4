"""Tomography is fitted under the simplest assumptions, which are dropped one by one as the evidence asks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ccqns_lab.control.channels import CHANNELS, DEPHASING, Channel
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.inference.decays import DecayLikelihood
from ccqns_lab.inference.fit import Hypothesis
from ccqns_lab.inference.search import ESTABLISHED, Opening, search_from
from ccqns_lab.inference.tomography import Assumptions, TomographyLikelihood
from ccqns_lab.inference.unevenness import assuming, in_place_of_lines, likeliest_spread
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.targets.psd import PsdFit, clear_relaxation

# These only choose which fits are tried. The evidence chooses among them.
# From this truncation error, as a share of the contrast, the series in the noise is worth replacing.
_STRAINED = 0.06
# So it is from this phase, over the longest train, of a spectrum's rise towards 0.
_SLOW_PHASE = 1.5
# At this exponent little signal is left to show a line by.
_DECAYED = 2.0
# Where the search for the drive's unevenness starts, if the first fit cannot say.
_USUAL_UNEVENNESS = 3e-3
_MOST_SPREADS, _MOST_PASSES = 3, 2

_NO_REFERENCE = (
    "There are no `reference` rows, so preparation and readout errors are hard to tell from T1 and white "
    "noise. Measuring them would narrow the error bars."
)
_NOT_CLASSICAL = (
    "The data would fit if the noise were quantum or not Gaussian, and the spectrum given allows for that. "
    "Try the targets `quantum` and `bispectrum`."
)
_TRANSVERSE = (
    "The data would fit with noise on x and y as well as on z, and the spectrum given allows for that. "
    "Drives about y alone hardly tell x from z."
)


def fit_tomography(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    decays: DecayLikelihood | None = None,
    *,
    classical: bool = True,
    t1: float | None = None,
) -> PsdFit:
    """Fit, with the decays if there are any, and loosen an assumption where the data refute it."""

    @cache
    def opened(assumptions: Assumptions, channels: tuple[Channel, ...] = (DEPHASING,)) -> Opening:
        tomography = TomographyLikelihood(sequences, measurements, assumptions, t1=t1)
        return Opening(tomography + decays if decays else tomography, channels)

    @cache
    def fitted(assumptions: Assumptions, *channels: tuple[Channel, ...]) -> PsdFit:
        return PsdFit.of(opened(assumptions, *channels).search())

    found = fitted(Assumptions(classical=classical))
    # One flaw can mask the evidence for another, so each gets a second turn.
    for _ in range(_MOST_PASSES):
        before = found.assumptions
        if not found.assumptions.unevenness and (spread := _suspected_unevenness(found)):
            other = _with_likeliest(fitted(replace(found.assumptions, unevenness=spread)), "unevenness")
            found = other if other.assumptions.unevenness and other.beats(found) else found
        # Each search past the series is slow. The likelier comes first, and the other goes on from there.
        loosened = _past_the_series(found)
        if len(loosened) > 1:
            loosened.sort(key=lambda each: -opened(each).evidence)
        for assumptions in loosened:
            if (other := fitted(assumptions)).beats(found):
                found = other
                for both in _past_the_series(found):
                    found = other if (other := _continued(found, both)).beats(found) else found
                break
        found = _with_likeliest(_with_likeliest(found, "unevenness"), "drift")
        if found.assumptions == before or found.passes:
            break
    # Without `reference` rows, lost contrast passes for relaxation. If neither shows, neither is there.
    if REFERENCE not in measurements and (t1 or clear_relaxation(found.search.fit) or not found.passes):
        other = replace(fitted(replace(found.assumptions, full_contrast=False)), warnings=(_NO_REFERENCE,))
        found = other if other.passes or found.passes else found
    if found.explains or not classical:
        return found
    # Such loose fits would pass corrupt data too. They give the likelier spectrum, but not the verdict.
    simple = replace(found.assumptions, weak_lines=True)
    for assumptions, axes, cause in (
        (simple, "zxy", _TRANSVERSE),
        (replace(simple, classical=False), "z", _NOT_CLASSICAL),
    ):
        if (other := fitted(assumptions, tuple(CHANNELS[each] for each in axes))).passes:
            return replace(other, goodness=found.goodness, warnings=(*found.warnings, cause))
    return found


def _past_the_series(found: PsdFit) -> list[Assumptions]:
    """Slow noise and strong lines, as far as they are not yet allowed for and the fit shows a need."""
    held, strained, loosened = found.assumptions, _is_strained(found), []
    if held.no_slow_noise and (strained or _slow_phase(found) > _SLOW_PHASE):
        loosened.append(replace(held, no_slow_noise=False))
    if held.weak_lines and held.classical and _may_be_coherent(found):
        loosened.append(replace(held, weak_lines=False))
    return loosened


def _continued(found: PsdFit, assumptions: Assumptions) -> PsdFit:
    start: Hypothesis = found.search.suspected
    if assumptions.no_slow_noise != found.assumptions.no_slow_noise:
        phase = max(_slow_phase(found), _SLOW_PHASE)
        variance = (phase * found.tomography.bins.resolution / (4 * np.pi)) ** 2
        start = start.with_noise(start.noise.with_statics(static_variance=variance))
    return PsdFit.of(search_from(assuming(start, assumptions)))


def _may_be_coherent(found: PsdFit) -> bool:
    """Whether a strong line or a fluctuator could be what strains the fit."""
    data, noise = found.tomography, found.search.suspected.noise
    if _truncation(found) > _STRAINED or found.passes:
        return _is_strained(found)
    narrow = any(noise.line(index)[1] < data.typical_resolution for index in range(len(noise.lines)))
    return narrow or np.median(data.response.decays(noise)) > _DECAYED or data.shows_two_levels


def _truncation(found: PsdFit) -> float:
    return float(np.sort(found.tomography.truncation)[-2:].mean())


def _is_strained(found: PsdFit) -> bool:
    return not found.passes or _truncation(found) > _STRAINED


def _slow_phase(found: PsdFit) -> float:
    """2σT, for the variance σ² that the spectrum holds below the resolution over its level above."""
    bins, fit = found.tomography.bins, found.search.fit
    spectrum = fit.noise.on_bins(bins)[0]
    if fit.noise.fluctuators:
        spectrum -= Fluctuator().on_bins(fit.noise.values[fit.noise.fluctuator_slice(0)], bins)[0]
    excess = (spectrum - np.interp(2 * bins.resolution, bins.centres, spectrum)).clip(0)
    return float(
        4 * np.sqrt(np.pi * excess @ (bins.widths * (bins.centres < bins.resolution))) / bins.resolution
    )


def _suspected_unevenness(found: PsdFit) -> float:
    fit = found.search.suspected
    if not found.passes or len(fit.noise.lines) == fit.likelihood.most_lines > 2:
        # Rotations that are far off mislead the estimate, and so do lines that were spent on them.
        return _USUAL_UNEVENNESS
    spread, gain = likeliest_spread(fit)
    if gain < ESTABLISHED and len(fit.noise.lines) > 1:
        spread, gain = in_place_of_lines(fit)
    return min(spread, _USUAL_UNEVENNESS) if gain > ESTABLISHED else 0.0


def _with_likeliest(found: PsdFit, field: str) -> PsdFit:
    """Fitted again while another spread between the trains would do better. A new one must do much better."""
    for _ in range(_MOST_SPREADS if found.explains else 1):
        spread, gain = likeliest_spread(
            found.search.suspected, "detuning" if field == "drift" else "amplitude_error"
        )
        least = 1.0 if getattr(found.assumptions, field) else ESTABLISHED
        if gain < least or spread == getattr(found.assumptions, field):
            break
        assumptions = replace(found.assumptions, **{field: spread})  # type: ignore[arg-type]
        other = _continued(found, assumptions)
        if other.evidence < found.evidence + (least - 1 if spread else -ESTABLISHED):
            break
        found = other
    return found
