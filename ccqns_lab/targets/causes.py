"""Tomography is fitted under the simplest assumptions, which are dropped one by one as the evidence asks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ccqns_lab.control.channels import CHANNELS, DEPHASING, Channel, CrossChannel
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.search import ESTABLISHED, Opening, all_settled, search_from
from ccqns_lab.fitting.unevenness import assuming, in_place_of_lines, likeliest_spread
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.likelihoods.tomography import Assumptions, TomographyLikelihood
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.targets.psd import PsdFit, clear_relaxation

# These only choose which fits are tried. The evidence chooses among them.
# From this truncation error, as a share of the contrast, the series in the noise is worth replacing.
# From the second, the fit is no longer a place to start from.
_STRAINED, _BROKEN = 0.06, 0.2
# So it is from this phase, over the longest train, of a spectrum's rise towards 0.
_SLOW_PHASE = 1.5
# At this exponent little signal is left to show a line by.
_DECAYED = 2.0
# A fit with this χ² a row may have settled on weak noise where it is strong.
_FAR_OFF = 3.0
# Histories on a larger grid take minutes. Shorter trains then mend a strained fit sooner.
_MANY_DETUNINGS = 25
# What a strong line leaves of a signal is faint. Misses of this share of the contrast have another cause.
_LARGE_MISS = 0.3
# Where the search for the drive's unevenness starts, if the first fit cannot say.
_USUAL_UNEVENNESS = 3e-3
# A line also makes trains decay, so it would leave more than this share of its misfit to an uneven drive.
_LEFT_BY_DRIVE = 0.1
# The log evidence by which a new search may beat what the linear model promises for another spread.
_LINEAR_SLACK = 10.0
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
    "Drives about y alone hardly tell x from z. Try the target `axes`."
)


def fit_tomography(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    others: Likelihood | None = None,
    *,
    classical: bool = True,
    t1: float | None = None,
    terms: Sequence[Channel | CrossChannel] = (DEPHASING,),
) -> PsdFit:
    """Fit, with the other data if there are any, and loosen an assumption where the data refute it."""

    def likelihood(assumptions: Assumptions) -> Likelihood:
        tomography = TomographyLikelihood(sequences, measurements, assumptions, t1=t1)
        return tomography + others if others else tomography

    fits, first = _Fits(likelihood, terms), Assumptions(classical=classical)
    if _truncation(fits.opened(first).best) > _BROKEN and fits.slow_noise_mends(first):
        first = replace(first, no_slow_noise=False)
    # On several channels, lines would be tried for minutes in place of an uneven drive.
    if len(terms) > 1 and fits.uneven_drive_mends(first):
        first = replace(first, unevenness=_USUAL_UNEVENNESS)
    found = fits.fitted(first)
    # Without `reference` rows, lost contrast passes for relaxation. If neither shows, neither is there.
    if REFERENCE not in measurements and (t1 or clear_relaxation(found.search.fit) or not found.passes):
        other = fits.fitted(replace(first, full_contrast=False))
        found = other if other.passes or found.passes or other.beats(found) else found
    plain = found
    # One flaw can mask the evidence for another, so each gets a second turn.
    for _ in range(_MOST_PASSES):
        before = found.assumptions
        found = fits.past_the_series(fits.with_uneven_drive(found))
        found = _with_likeliest(_with_likeliest(found, "unevenness"), "drift")
        if found.assumptions == before or found.passes:
            break
    if not found.assumptions.full_contrast:
        found = replace(found, warnings=(_NO_REFERENCE,))
    # Noise on another axis can pass for an uneven drive with a few lines.
    suspect = (
        not plain.explains
        and found.search.support
        and found.assumptions.unevenness
        and found.assumptions.weak_lines
    )
    if not classical or (found.explains and not suspect):
        return found
    # Such loose fits would pass corrupt data too. They give the likelier spectrum, but not the verdict.
    refuted, simple = (plain if found.explains else found), replace(found.assumptions, weak_lines=True)
    held = plain.assumptions if found.explains else simple
    across = Opening(likelihood(held), [CHANNELS[each] for each in "zxy"]) if len(terms) == 1 else None
    if across and across.best.evidence > fits.opened(held).best.evidence + ESTABLISHED:
        other = PsdFit.of(across.search())
        if other.passes and other.beats(found):
            other = _with_likeliest(other, "unevenness") if held.unevenness else other
            return replace(other, goodness=refuted.goodness, warnings=(*found.warnings, _TRANSVERSE))
    if not found.explains and (other := fits.fitted(replace(simple, classical=False))).passes:
        return replace(other, goodness=found.goodness, warnings=(*found.warnings, _NOT_CLASSICAL))
    return found


class _Fits:
    """The fits of one set of data under any assumptions. None is made twice."""

    def __init__(
        self, likelihood: Callable[[Assumptions], Likelihood], terms: Sequence[Channel | CrossChannel]
    ) -> None:
        self.opened = cache(lambda assumptions: Opening(likelihood(assumptions), terms))
        self.fitted = cache(lambda assumptions: PsdFit.of(self.opened(assumptions).search()))

    def slow_noise_mends(self, held: Assumptions) -> bool:
        """Whether it plainly brings the series back into its range, before any line is sought."""
        plain, slow = self.opened(held).best, self.opened(replace(held, no_slow_noise=False)).best
        return slow.evidence > plain.evidence + ESTABLISHED and _truncation(slow) < _truncation(plain) / 2

    def uneven_drive_mends(self, held: Assumptions) -> bool:
        """Whether it explains most of a large misfit, before any line is sought."""
        if (misfit := self.opened(held).best.laplace.inflation - 1) < _FAR_OFF - 1:
            return False
        uneven = self.opened(replace(held, unevenness=_USUAL_UNEVENNESS)).best
        return uneven.laplace.inflation - 1 < _LEFT_BY_DRIVE * misfit

    def with_uneven_drive(self, found: PsdFit) -> PsdFit:
        held = found.assumptions
        if held.unevenness or not (spread := _suspected_unevenness(found)):
            return found
        uneven, quick = replace(held, unevenness=spread), held.no_slow_noise and held.weak_lines
        other = self.fitted(uneven) if quick else _continued(found, uneven)
        if not other.explains and other.beats(found) and held.weak_lines:
            other = max(other, self.fitted(uneven), key=lambda each: each.evidence)
        if other.evidence + likeliest_spread(other.search.suspected)[1] < found.evidence - _LINEAR_SLACK:
            return found
        # The drive may turn out even, and the new search still have found a line that the first one missed.
        return _better(found, _with_likeliest(other, "unevenness"))

    def past_the_series(self, found: PsdFit) -> PsdFit:
        """With slow noise, strong lines or both. These searches are slow, so they go on from each other."""
        before = found
        for assumptions in self._worth_a_search(found):
            if (other := self.fitted(assumptions)).beats(found):
                found = other
                break
        if _has_slow_noise(found) and found.explains:
            other = _continued(found, replace(found.assumptions, no_slow_noise=False))
            # A variance says the same as a line at zero frequency, and says it better.
            found = other if _slow_lines(found) and not found.beats(other) else _better(found, other)
        if _has_strong_lines(found):
            found = _better(found, _continued(found, replace(found.assumptions, weak_lines=False)))
        if _hides_strong_lines(found) and not found.assumptions.no_slow_noise:
            found = _better(found, self.fitted(replace(found.assumptions, weak_lines=False)))
        # Slow noise or an uneven drive may have stood in for strong lines, and led these fits astray.
        doubtful = not found.passes or (
            found.assumptions.unevenness and not (before.explains or found.assumptions.weak_lines)
        )
        if doubtful and _hides_strong_lines(before):
            found = _better(found, self.fitted(replace(before.assumptions, weak_lines=False, unevenness=0.0)))
        return found

    def _worth_a_search(self, found: PsdFit) -> list[Assumptions]:
        """The loosened assumptions that promise most from new starts, the likelier first."""
        if not _is_broken(found):
            return []
        held, options = found.assumptions, []
        if _hides_slow_noise(found):
            options.append(replace(held, no_slow_noise=False))
            if self.slow_noise_mends(held):
                return options
            if self.opened(options[0]).best.evidence < self.opened(held).best.evidence + ESTABLISHED:
                options = []
        if _hides_strong_lines(found) and held.no_slow_noise:
            options.append(replace(held, weak_lines=False))
        return sorted(options, key=lambda each: -self.opened(each).best.evidence)


def _better(found: PsdFit, other: PsdFit) -> PsdFit:
    return other if other.beats(found) else found


def _continued(found: PsdFit, assumptions: Assumptions) -> PsdFit:
    """A search from where another ended."""
    start: Hypothesis = found.search.suspected
    if assumptions.no_slow_noise != found.assumptions.no_slow_noise:
        phase = max(_slow_phase(found), _SLOW_PHASE)
        variance = (phase * found.tomography.bins.resolution / (4 * np.pi)) ** 2
        start = start.with_noise(
            start.noise.without_lines(_slow_lines(found)).with_statics(static_variance=variance)
        )
    start = assuming(start, assumptions)
    if assumptions.weak_lines != found.assumptions.weak_lines:
        start = all_settled(start.solve(rounds=1))
        if start.evidence < found.evidence:
            return found
    return PsdFit.of(search_from(start))


def _slow_lines(found: PsdFit) -> list[int]:
    """Those below the resolution, which stand in for slow noise."""
    noise, resolution = found.search.suspected.noise, found.tomography.bins.resolution
    return [index for index in range(len(noise.lines)) if noise.line(index)[0] < resolution / 2]


def _truncation(fit: Fit) -> float:
    part = fit.part(TomographyLikelihood)
    return float(np.sort(part[0].truncation)[-2:].mean()) if part else 0.0


def _is_broken(found: PsdFit) -> bool:
    return not found.passes or _truncation(found.search.suspected) > _BROKEN


def _has_slow_noise(found: PsdFit) -> bool:
    """Whether there are signs of it that the fit does not yet allow for."""
    slow = _truncation(found.search.suspected) > _BROKEN or _slow_phase(found) > _SLOW_PHASE
    return found.assumptions.no_slow_noise and (slow or bool(_slow_lines(found)))


def _hides_slow_noise(found: PsdFit) -> bool:
    """Whether it may be what breaks the fit. While the series holds, a spectrum can stand in for it."""
    data, fit = found.tomography, found.search.suspected
    if not data.assumptions.no_slow_noise:
        return False
    far_off = fit.laplace.inflation > _FAR_OFF and data.detuning_scan.gaussian.spread > data.bins.resolution
    return far_off or _truncation(fit) > _STRAINED


def _has_strong_lines(found: PsdFit) -> bool:
    """Whether the lines that were found may be past the series, or be tones."""
    data, fit = found.tomography, found.search.suspected
    narrow = any(fit.noise.line(index)[1] < data.typical_resolution for index in range(len(fit.noise.lines)))
    if not (data.assumptions.weak_lines and data.assumptions.classical and fit.noise.lines):
        return False
    response, bare = data.response, fit.noise.without_lines(range(len(fit.noise.lines)))
    whole, rest = (
        response.mean(np.abs(each.fourth).max(axis=(1, 2)), fit.noise)
        for each in (response, response.with_higher_orders(bare))
    )
    by_lines = data.truncation[rest < whole / 2].max(initial=0)
    return float(by_lines) > (_BROKEN if _is_costly(found) else _STRAINED) or (narrow and not found.passes)


def _is_costly(found: PsdFit) -> bool:
    grid = found.tomography.response.grid
    return grid is not None and len(grid.detunings) > _MANY_DETUNINGS


def _hides_strong_lines(found: PsdFit) -> bool:
    """Whether a strong line or a fluctuator that was not found may be what breaks the fit."""
    data, fit = found.tomography, found.search.suspected
    if not (data.assumptions.weak_lines and data.assumptions.classical and _is_broken(found)):
        return False
    if found.explains and _is_costly(found):
        return False
    decayed = float(np.median(data.response.decays(fit.noise))) > _DECAYED
    misses = (data.mean - data.predict(fit.noise, fit.nuisance[:3]))[data.measured] / fit.nuisance[0]
    # A series that errs by the whole contrast predicts nothing, so its misses do not count.
    faint = float(np.mean(misses**2)) < _LARGE_MISS**2 or _truncation(fit) > 1
    return (faint and (decayed or _truncation(fit) > _BROKEN)) or data.detuning_scan.two_levels is not None


def _slow_phase(found: PsdFit) -> float:
    """2σT, for the variance σ² that the spectrum holds below the resolution over its level above."""
    bins, fit = found.tomography.bins, found.search.fit
    spectrum = fit.noise.on_bins(bins)[0]
    if fit.noise.fluctuators:
        spectrum = spectrum - Fluctuator().on_bins(fit.noise.values[fit.noise.fluctuator_slice(0)], bins)[0]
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
