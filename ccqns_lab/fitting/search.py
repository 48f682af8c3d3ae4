"""The one search: which moves are made in which order, and what is read from the fit that they leave."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ccqns_lab.control.channels import CHANNELS
from ccqns_lab.core.records import Check, Estimate, Line
from ccqns_lab.fitting.checks import explains, goodness_check, passes, scatters, search_checks
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.moves.alternatives import Screen, is_artefact, other_places, other_profile
from ccqns_lab.fitting.moves.cross_checks import allow_disagreements
from ccqns_lab.fitting.moves.effects import TomographyMoves, further_parameters, restart
from ccqns_lab.fitting.moves.jumps import WITHOUT_JUMPS
from ccqns_lab.fitting.moves.lines import (
    FAINT_LINES,
    coherency_support,
    described,
    drop_absent_terms,
    removal,
    remove_line,
)
from ccqns_lab.fitting.moves.triggered import TRIGGERED_TONES
from ccqns_lab.fitting.multistart import Multistart
from ccqns_lab.fitting.selection import Move, Moves, Proposal, improved, select
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.likelihoods.effects import VARIATIONS, Effect
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.record import FOLDED
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.spectra.lines import COHERENT

_HARMONIC = (
    "The fit puts more noise near {:.4g} Hz, an odd multiple of a line's. Pulse errors would distort that "
    "line's dip alike, so it is not listed."
)
_PROFILE = (
    "The shape of the line near {0:.4g} Hz is in doubt. It is {1:.2g} Hz wide as a {3}, and {2:.2g} Hz as a "
    "{4}. Its errors cover both."
)
_NOT_CLASSICAL = (
    "The data would fit if the noise were quantum or not Gaussian, and the spectrum given allows for that. "
    "Try the targets `quantum` and `bispectrum`."
)
_TRANSVERSE = (
    "The data would fit with noise on x and y as well as on z, and the spectrum given allows for that. "
    "Drives about y alone hardly tell x from z. Try the target `axes`."
)


@dataclass(frozen=True, eq=False)
class Findings:
    """What a search found.

    Attributes:
        suspected: The best fit, with every line that is at least suspected.
        support: The log Bayes factor of each of its lines.
        fit: The fit with only the established lines.
        aliases: For each line of `fit`, the fits about as good that put it at another frequency.
        goodness: Of the model that was asked for. `fit` may be a looser one, which the `warnings` then name.
        term_support: The log Bayes factor of each cross-spectrum and further channel that was fitted.
    """

    suspected: Fit
    support: tuple[float, ...]
    fit: Fit
    aliases: tuple[tuple[Fit, ...], ...]
    goodness: Check
    warnings: tuple[str, ...]
    term_support: dict[str, float]

    @property
    def explains(self) -> bool:
        return self.goodness.verdict != "fail"

    @property
    def checks(self) -> tuple[Check, ...]:
        return (self.goodness, *search_checks(self.fit))

    @property
    def lines(self) -> tuple[Line, ...]:
        """Largest weight first."""
        found = (
            replace(
                self._of_either_profile[index][0],
                aliases=tuple(sorted(other.noise.line(index)[0] for other in others)),
            )
            for index, others in enumerate(self.aliases)
            if index not in self.artefacts
        )
        return tuple(sorted(filter(self._is_peak, found), key=lambda line: -line.weight.value))

    @cached_property
    def _of_either_profile(self) -> list[tuple[Line, Line | None]]:
        """Each line with errors that cover its other profile, and that one if the data do not rule it out."""
        found = list[tuple[Line, Line | None]]()
        for index, component in enumerate(self.fit.noise.lines):
            line, starts = (
                self.fit.line(index),
                () if component.shape in COHERENT else other_profile(self.fit, index),
            )
            trials = (start.solve(rounds=1) for start in starts if self._is_peak(line))
            # The prior's handicap chooses a name. It must not narrow the errors.
            least = self.fit.evidence - SEARCH.established - SEARCH.handicap * (component.shape == "gaussian")
            if other := next((trial.line(index) for trial in trials if trial.evidence > least), None):
                fwhm, height, weight = (
                    _covering(getattr(line, key), getattr(other, key)) for key in ("fwhm", "height", "weight")
                )
                is_alike = abs(other.fwhm.value - line.fwhm.value) < 2 * line.fwhm.stderr
                line, other = (
                    replace(line, fwhm=fwhm, height=height, weight=weight),
                    None if is_alike else other,
                )
            found.append((line, other))
        return found

    @cached_property
    def artefacts(self) -> tuple[int, ...]:
        """The lines of `fit` that may be harmonic artefacts of another."""
        return tuple(index for index in range(len(self.fit.noise.lines)) if is_artefact(self.fit, index))

    def doubts(self) -> Iterator[str]:
        """The `warnings`, and one for each line that is not listed or whose shape is in doubt."""
        yield from self.warnings
        for center, *_ in map(self.fit.noise.line, self.artefacts):
            yield (FOLDED if self.fit.likelihood.at(center).is_slow else _HARMONIC).format(
                center / (2 * np.pi)
            )
        for line, other in self._of_either_profile:
            if other:
                hertz = (own.value / (2 * np.pi) for own in (line.center, line.fwhm, other.fwhm))
                yield _PROFILE.format(*hertz, line.shape.title(), other.shape.title())
        for index, support in enumerate(self.support):
            if support < SEARCH.established and self._is_peak(line := self.suspected.line(index)):
                yield (
                    f"There may be a line near {line.center.value / (2 * np.pi):.4g} Hz "
                    f"(odds of {np.exp(support):.0f} to 1). The spectrum leaves it out."
                )

    def _is_peak(self, line: Line) -> bool:
        return line.is_peak(self.fit.likelihood.at(line.center.value).bins.resolution)


def _covering(own: Estimate, other: Estimate) -> Estimate:
    """With the other value at the edge of its 95% interval, or inside it."""
    return replace(own, stderr=float(np.hypot(own.stderr, (other.value - own.value) / 1.96)))


def search(starts: Multistart, effects: Collection[Effect] = (), *, max_evaluations: float) -> Findings:
    """Begin with the simplest model that has these effects, and add to it what the evidence asks for."""
    fit = select(starts.first_fits(effects), _moves(starts), max_evaluations=max_evaluations).fit
    fit, refuted, causes = _with_cause(starts, fit)
    term_support = {tie.channel.name: support for tie, support in coherency_support(fit).items()}
    others = fit.noise.channels[1:] if term_support else ()
    fit = improved(fit, [drop_absent_terms, remove_line(cost=0)])
    term_support |= {other.name: -fit.work.last_gain(f"drop the channel {other.name}") for other in others}
    support, aliases = tuple(_support(fit, index) for index in range(len(fit.noise.lines))), []
    doubtful = [index for index, own in enumerate(support) if own < SEARCH.established]
    for index in sorted({*range(len(support))} - {*doubtful}):
        fit, *alternatives = _with_aliases(fit, index)
        aliases.append(alternatives)

    def established(fit: Fit) -> Fit:
        return (fit.with_noise(fit.noise.without_lines(doubtful)).solve() if doubtful else fit).finished()

    listed = tuple(tuple(map(established, alternatives)) for alternatives in aliases)
    return Findings(
        fit, support, established(fit), listed, goodness_check(refuted or fit), causes, term_support
    )


def _support(fit: Fit, index: int) -> float:
    """What removing a line lost. Where the trains disagree, a faint one is no more than suspected."""
    gain, center = -fit.work.last_gain(removal(index)), fit.noise.line(index)[0]
    disagreements = part.data.disagreements if (part := fit.part(LadderLikelihood)) else ()
    is_doubted = any(0 < found.low < 2 * center < 4 * found.high for found in disagreements)
    return min(gain, SEARCH.suspected) if is_doubted and gain < SEARCH.shape_shows else gain


def _moves(starts: Multistart) -> Moves:
    data = starts.data.parts[0]
    own = TomographyMoves(starts, data) if isinstance(data, TomographyLikelihood) else None
    effects = [*further_parameters(starts, faint=True), *([own.non_perturbative] if own else [])]
    yield from [Move(own.before_lines, repeats=True), Move(own.pulse_errors)] if own else []
    yield from (*starts.clear_lines, TRIGGERED_TONES, *further_parameters(starts, faint=False))
    yield from [Move(own.pulse_errors)] if own else []
    yield from (allow_disagreements, *FAINT_LINES, TRIGGERED_TONES, WITHOUT_JUMPS, allow_disagreements)
    yield from [Move(own.contrast_loss)] if own else []
    # One effect can mask the evidence for another, so each gets a second turn.
    yield lambda before: [*effects, lambda fit: () if fit.effects == before.effects else effects]


def _with_cause(starts: Multistart, fit: Fit) -> tuple[Fit, Fit | None, tuple[str, ...]]:
    """A looser fit that explains what this one cannot, the fit that stays refuted, and the cause.

    Such loose fits would pass corrupt data too. They give the likelier spectrum, but not the verdict.
    """
    if not isinstance(starts.data.parts[0], TomographyLikelihood) or Effect.NON_GAUSSIAN in fit.effects:
        return fit, None, ()
    refuted, weak = fit, fit.effects - {Effect.STRONG_LINES}
    # Noise on another axis can pass for amplitude variation with a few lines.
    if (
        explains(fit)
        and Effect.AMPLITUDE_VARIATION in fit.effects
        and fit.noise.lines
        and weak == fit.effects
    ):
        refuted = starts.searched(weak := weak - {*VARIATIONS}, faint=False)
    if explains(refuted):
        return fit, None, ()
    proposals = {}
    if len(starts.terms) == 1:
        across = replace(starts, terms=[CHANNELS[axis] for axis in "zxy"])
        if across.first_fits(weak)[0].evidence > starts.first_fits(weak)[0].evidence + SEARCH.established:
            proposals[_TRANSVERSE] = replace(restart(across, weak), name="allow for noise on x and y")
    if refuted is fit:
        proposals[_NOT_CLASSICAL] = restart(starts, weak | {Effect.NON_GAUSSIAN}, least_gain=-np.inf)
    for cause, proposal in proposals.items():
        if (
            (other := proposal.tried(fit))
            and passes(other)
            and other.evidence - fit.evidence > proposal.least_gain
        ):
            return other, refuted, (cause,)
    return fit, None, ()


def _with_aliases(fit: Fit, index: int) -> list[Fit]:
    """The best fit of a line, and then one for each other frequency that does about as well."""
    if not (alternatives := list(other_places(fit, index))):
        return [fit]
    swept = fit.likelihood.spans_decades
    fits, best, misses, gain = [fit], fit, 0, max(Screen(fit, index).gain, 0.0) if swept else 0.0

    def center(other: Fit) -> float:
        return other.noise.line(index)[0]

    def shortfall(other: Fit) -> float:
        """Its log evidence below the best, less what is allowed. Above 0 it is ruled out."""
        # A higher harmonic is doubtful, as people sweep the spacing near a first one if they can.
        doubt = SEARCH.dip_distortion**2 * gain * (center(other) < center(best) or scatters(best))
        return best.evidence - other.evidence - SEARCH.alias_evidence - doubt

    for start in alternatives:
        name = f"make line {index + 1} {described(start, index)}"
        if misses < SEARCH.most_misses and (
            trial := Proposal(name, partial(start.solve, rounds=1)).tried(fit)
        ):
            fits.append(trial)
            best = max(best, trial, key=lambda other: other.evidence)
            misses = misses + 1 if shortfall(trial) > SEARCH.promising_loss[1] else 0
    distinct: list[Fit] = []
    resolution = fit.likelihood.typical_resolution if swept else fit.likelihood.bins.resolution / 2
    for other in sorted(fits, key=lambda other: np.log(center(other)) - other.evidence):
        reach = max(other.noise.line(index)[1] / 2, resolution)
        if shortfall(other) < 0 and all(abs(center(other) - center(kept)) > reach for kept in distinct):
            distinct.append(other)
    return distinct
