"""The moves that allow for an effect of a real qubit.

Symptoms choose what is tried, and the evidence decides.
"""

from collections.abc import Collection, Iterator
from functools import cached_property, partial

import numpy as np

from ccqns_lab.fitting.checks import explains, passes
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.guesses.rotations import DetuningScan
from ccqns_lab.fitting.guesses.trains import detuning_scan
from ccqns_lab.fitting.moves.lines import FAINT_LINES, settle_lines
from ccqns_lab.fitting.multistart import Multistart
from ccqns_lab.fitting.selection import Move, Moves, Proposal, improved
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.likelihoods.effects import VARIATIONS, Effect
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.pulse_errors import PulseErrors

_SLOW, _STRONG, _UNEVEN = Effect.QUASI_STATIC, Effect.STRONG_LINES, Effect.AMPLITUDE_VARIATION


def restart(
    starts: Multistart, effects: Collection[Effect], *, faint: bool = True, **terms: float
) -> Proposal:
    """A search from the initial guesses, under these effects."""
    name = (
        f"begin anew with {' and '.join(sorted(effect.value for effect in effects)) or 'the simplest model'}"
    )
    terms = {"least_gain": SEARCH.established, "cost": 100} | terms
    return Proposal(name, partial(starts.searched, effects, faint=faint), **terms)


def _allowing(fit: Hypothesis, effect: Effect) -> Hypothesis:
    return fit.under(fit.likelihood.allowing(fit.effects | {effect}))


def further_parameters(starts: Multistart, *, faint: bool) -> Moves:
    """The moves for each effect that the likelihood offers as parameters, before or after faint lines."""
    least_gain = SEARCH.established if faint else SEARCH.clear

    def solved(start: Hypothesis) -> Fit:
        return improved(start.solve().reweighted(), FAINT_LINES if faint else ())

    def allow(effect: Effect, fit: Fit) -> Iterator[Proposal]:
        if effect in fit.effects:
            return
        start, is_good = _allowing(fit, effect), passes(fit)
        gain = start.linear_evidence() - fit.evidence
        yield Proposal(f"allow for {effect.value}", partial(solved, start), gain, least_gain)
        # Rotations that are far off mislead the linear model, and so do lines that were spent on them.
        if effect is _UNEVEN and _STRONG not in fit.effects and (not is_good or len(fit.noise.lines) > 1):
            gain = starts.first_fits(start.effects)[0].evidence - fit.evidence if is_good else np.inf
            yield restart(starts, start.effects, faint=faint, gain=gain, least_gain=least_gain)

    def disallow(fit: Fit) -> Iterator[Proposal]:
        for effect in (effect for effect in VARIATIONS if effect in fit.effects):
            odds = [
                fit.odds_of_spreads(data, effect)[1] for data in fit.likelihood.parts if effect in data.varied
            ]
            gain = sum(np.log(own[0] * len(own) + 1e-300) for own in odds) + SEARCH.established
            fewer = fit.under(fit.likelihood.allowing(fit.effects - {effect}))
            yield Proposal(f"do without {effect.value}", partial(solved, fewer), gain, -SEARCH.suspected)

    allowing = [Move(partial(allow, effect)) for effect in dict.fromkeys(starts.data.offers)]
    return [*allowing, *[Move(disallow, repeats=True)] * faint]


class TomographyMoves:
    """For one qubit's trains, where noise may be too slow or too strong for a series in it."""

    def __init__(self, starts: Multistart, data: TomographyLikelihood) -> None:
        self._starts, self._data = starts, data

    def before_lines(self, fit: Fit) -> Iterator[Proposal]:
        """Effects that are plain in the first fits. Lines would be tried for minutes in their place."""

        def first(effect: Effect) -> Fit:
            return self._starts.first_fits(fit.effects | {effect})[0]

        is_broken = _SLOW not in fit.effects and _truncation(fit) > SEARCH.non_perturbative
        if is_broken and self._slow_noise_is_plain(fit.effects):
            yield Proposal(f"allow for {_SLOW.value}", partial(first, _SLOW))
        elif len(fit.noise.channels) > 1 and (scale := fit.laplace.variance_scale) > SEARCH.far_off:
            share_unexplained = (first(_UNEVEN).laplace.variance_scale - 1) / (scale - 1)
            if share_unexplained < SEARCH.left_by_variation:
                yield Proposal(f"allow for {_UNEVEN.value}", partial(first, _UNEVEN))

    def pulse_errors(self, fit: Fit) -> Iterator[Proposal]:
        """Tomography tells them from noise, as they shorten the Bloch vector along every axis alike."""
        is_driven = any(pulse.area for sequence in self._data.sequences for pulse in sequence.pulses)
        if is_driven and not fit.noise.all(PulseErrors) and Effect.NON_GAUSSIAN not in fit.effects:
            start = _allowing(fit, Effect.PULSE_ERRORS)
            start = start.with_noise(fit.noise.with_component(start.likelihood.components[0], np.zeros(3)))
            gain, trial = start.linear_evidence() - fit.evidence, lambda: start.solve().reweighted()
            yield Proposal(f"allow for {Effect.PULSE_ERRORS.value}", trial, gain, SEARCH.clear)

    def contrast_loss(self, fit: Fit) -> Iterator[Proposal]:
        """Without SPAM calibration, lost contrast passes for relaxation.

        If neither shows, neither is there.
        """
        if not self._data.has_calibration and (fit.clearly_above_zero("relaxation") or not passes(fit)):
            least_gain = -np.inf if passes(fit) else 0.0
            yield restart(self._starts, fit.effects | {Effect.CONTRAST_LOSS}, least_gain=least_gain)

    def non_perturbative(self, before: Fit) -> Moves:
        """The moves for quasi-static noise, strong lines or both.

        They are slow, so they go on from each other.
        """

        def anew_with_strong_lines(fit: Fit) -> Iterator[Proposal]:
            if _SLOW in fit.effects and self._hides_strong_lines(fit):
                yield restart(self._starts, fit.effects | {_STRONG})

        def anew_with_only_strong_lines(fit: Fit) -> Iterator[Proposal]:
            """Quasi-static noise or amplitude variation may have stood in for them, and misled the fits."""
            is_doubtful = not passes(fit) or ({_UNEVEN, _STRONG} <= fit.effects and not explains(before))
            if is_doubtful and self._hides_strong_lines(before):
                yield restart(self._starts, before.effects - {*VARIATIONS} | {_STRONG})

        yield Move(self._anew, suffices=lambda fit: fit is not before)
        yield from map(
            Move, (_with_slow_noise, _with_strong_lines, anew_with_strong_lines, anew_with_only_strong_lines)
        )

    def _anew(self, fit: Fit) -> Iterator[Proposal]:
        """The effects that promise most from new guesses, the likelier first."""
        if _SLOW in fit.effects or not _is_broken(fit):
            return

        def evidence(*more: Effect) -> float:
            return self._starts.first_fits(fit.effects | {*more})[0].evidence

        # A first fit of quasi-static noise takes seconds, so it waits where rotations alone speak against it.
        # A fluctuator could stand in for it, and is never tried first.
        is_unlikely = self._scan.share_unexplained > SEARCH.left_by_slow_noise
        if is_unlikely and self._hides_strong_lines(fit) and self._scan.two_levels is None:
            yield restart(self._starts, fit.effects | {_STRONG})
        # While the series holds, a spectrum can stand in for quasi-static noise.
        is_far_off = (
            fit.laplace.variance_scale > SEARCH.far_off
            and self._scan.gaussian.spread > self._data.bins.resolution
        )
        hides_slow_noise = is_far_off or _truncation(fit) > SEARCH.large_truncation
        options = [_SLOW] if hides_slow_noise and evidence(_SLOW) > evidence() + SEARCH.established else []
        if not (options and self._slow_noise_is_plain(fit.effects)) and self._hides_strong_lines(fit):
            options.append(_STRONG)
        for effect in sorted(options, key=evidence, reverse=True):
            yield restart(self._starts, fit.effects | {effect})

    def _slow_noise_is_plain(self, effects: frozenset[Effect]) -> bool:
        """Whether it brings the series back into its range, before any line is sought."""
        plain, slow = (self._starts.first_fits(effects | more)[0] for more in (set(), {_SLOW}))
        return (
            slow.evidence > plain.evidence + SEARCH.established and _truncation(slow) < _truncation(plain) / 2
        )

    def _hides_strong_lines(self, fit: Fit) -> bool:
        """Whether a strong line or a fluctuator that was not found may be what breaks the fit."""
        if (
            fit.effects & {_STRONG, Effect.NON_GAUSSIAN}
            or not _is_broken(fit)
            or (explains(fit) and _is_costly(fit))
        ):
            return False
        data, _, nuisance = fit.parts[0]
        decayed = float(np.median(data.response.decays(fit.noise))) > SEARCH.decayed
        misses = (data.mean - data.predict(fit.noise, nuisance))[data.measured] / nuisance[0]
        # A series that errs by the whole contrast predicts nothing, so its misses do not count.
        faint = float(np.mean(misses**2)) < SEARCH.large_miss**2 or _truncation(fit) > 1
        is_strong = decayed or _truncation(fit) > SEARCH.non_perturbative
        return (faint and is_strong) or self._scan.two_levels is not None

    @cached_property
    def _scan(self) -> DetuningScan:
        return detuning_scan(self._data)


def _with_slow_noise(fit: Fit) -> Iterator[Proposal]:
    noise, bins = fit.noise, fit.parts[0].data.bins
    stand_ins = [index for index in range(len(noise.lines)) if noise.line(index)[0] < bins.resolution / 2]
    # The phase is 2σT, for the variance σ² that the spectrum holds below the resolution over its level above.
    spectrum = noise.without(noise.all(Fluctuator)).on_bins(bins)[0]
    excess = (spectrum - np.interp(2 * bins.resolution, bins.centres, spectrum)).clip(0)
    phase = 4 * np.sqrt(np.pi * excess @ (bins.widths * (bins.centres < bins.resolution))) / bins.resolution
    shows = stand_ins or phase > SEARCH.slow_phase or _truncation(fit) > SEARCH.non_perturbative
    if shows and _SLOW not in fit.effects and explains(fit):
        variance = (max(phase, SEARCH.slow_phase) * bins.resolution / (4 * np.pi)) ** 2
        start = fit.with_noise(noise.without_lines(stand_ins).with_statics(static_variance=variance))
        # A variance says the same as a line at zero frequency, and says it better.
        yield Proposal(
            f"allow for {_SLOW.value}",
            lambda: improved(_allowing(start, _SLOW).reweighted(), FAINT_LINES),
            least_gain=SEARCH.established * (-1 if stand_ins else 1),
            cost=100,
        )


def _with_strong_lines(fit: Fit) -> Iterator[Proposal]:
    """If the lines that were found may be non-perturbative, or be tones."""
    if fit.effects & {_STRONG, Effect.NON_GAUSSIAN} or not fit.noise.lines:
        return

    def trial() -> Fit:
        first = improved(_allowing(fit, _STRONG).with_own_weights().solve(rounds=1), [settle_lines])
        return first if first.evidence < fit.evidence else improved(first, FAINT_LINES)

    data, noise = fit.parts[0].data, fit.noise
    whole, rest = (
        data.response.mean(np.abs(response.fourth).max(axis=(1, 2)), noise)
        for response in (data.response, data.response.with_higher_orders(noise.without_lines()))
    )
    by_lines = data.truncation[rest < whole / 2].max(initial=0)
    is_narrow = any(noise.line(index)[1] < data.typical_resolution for index in range(len(noise.lines)))
    least = SEARCH.non_perturbative if _is_costly(fit) else SEARCH.large_truncation
    if by_lines > least or (is_narrow and not passes(fit)):
        yield Proposal(f"allow for {_STRONG.value}", trial, least_gain=SEARCH.established, cost=100)


def _truncation(fit: Fit) -> float:
    return float(np.sort(fit.parts[0].data.truncation)[-2:].mean())


def _is_broken(fit: Fit) -> bool:
    return not passes(fit) or _truncation(fit) > SEARCH.non_perturbative


def _is_costly(fit: Fit) -> bool:
    grid = fit.parts[0].data.response.grid
    return grid is not None and len(grid.detunings) > SEARCH.many_detunings
