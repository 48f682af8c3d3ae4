"""The fits from each initial guess, under any effects. None is made twice."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, islice, product, tee
from typing import Any

from ccqns_lab.control.channels import DEPHASING, Channel, CrossChannel
from ccqns_lab.fitting.checks import ends_multistart
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.guesses.auto import ladder_guesses, record_guesses
from ccqns_lab.fitting.guesses.decays import decay_guesses
from ccqns_lab.fitting.guesses.guess import Guess
from ccqns_lab.fitting.guesses.trains import pair_guesses, tomography_guesses
from ccqns_lab.fitting.moves.alternatives import with_narrow_line
from ccqns_lab.fitting.moves.lines import CLEAR_LINES, FAINT_LINES
from ccqns_lab.fitting.selection import Move, Moves, Proposal, improved
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.fitting.work import Work
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.pairs import PairLikelihood
from ccqns_lab.likelihoods.record import RecordLikelihood
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.spectra.background import Spline
from ccqns_lab.spectra.formula import NoiseComponent

_GUESSES: dict[type, Callable[[Any, Mapping[str, float]], Iterator[list[Guess]]]] = {
    TomographyLikelihood: tomography_guesses,
    PairLikelihood: pair_guesses,
    DecayLikelihood: decay_guesses,
    LadderLikelihood: ladder_guesses,
    RecordLikelihood: record_guesses,
}


def guesses(data: Likelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    """In groups, the likeliest group first. Within a group the evidence decides."""
    if len(data.parts) == 1:
        yield from next(make for kind, make in _GUESSES.items() if isinstance(data, kind))(data, held)
        return
    for groups in product(*(guesses(part, held) for part in data.parts)):
        yield list(map(Guess.joined, product(*groups)))


@dataclass(frozen=True, eq=False)
class Multistart:
    """A first fit has a strongly smooth background, or that would bend and hide a line.

    Attributes:
        terms: The channels and cross-spectra that are fitted.
        held: Static parameters that are known, such as `relaxation`.
        components: The user's own.
    """

    data: Likelihood
    terms: Sequence[Channel | CrossChannel] = (DEPHASING,)
    held: Mapping[str, float] = field(default_factory=dict)
    components: Sequence[NoiseComponent] = ()
    work: Work = field(default_factory=Work)

    def hypothesis(self, guess: Guess) -> Hypothesis:
        noise = guess.noise(self._spline, self.terms).holding(**self.held)
        for component in self.components:
            noise = noise.with_component(component, component.initial_values())
        start = Hypothesis(guess.likelihood, noise, guess.nuisance, work=self.work)
        return with_narrow_line(start, *guess.line) if guess.line else start

    def first_fits(self, effects: Collection[Effect]) -> list[Fit]:
        """From the likeliest group of guesses, the best first. They rank the effects roughly, and cheaply."""
        return next(self._groups(frozenset(effects)))

    def searched(self, effects: Collection[Effect], *, faint: bool = True) -> Fit:
        """With the lines that are clear under these effects, and with the `faint` ones."""
        if (key := (frozenset(effects), faint)) not in self._searched:
            start = self.searched(effects, faint=False) if faint else self.first_fits(effects)[0]
            self._searched[key] = improved(start, FAINT_LINES if faint else self.clear_lines)
        return self._searched[key]

    @cached_property
    def clear_lines(self) -> Moves:
        """The moves that find the clear lines, from one guess after another until the data are explained."""
        return (*CLEAR_LINES, Move(self._other_starts, suffices=ends_multistart))

    def _other_starts(self, fit: Fit) -> Iterator[Proposal]:
        most = None if self.data.spans_decades else SEARCH.starts_grown
        starts = chain.from_iterable(group[:most] for group in self._groups(fit.effects))
        for number, start in islice(enumerate(starts, start=1), 1, None):
            if self.data.spans_decades or not _has_lines_of(fit, start):
                yield Proposal(f"begin from initial guess {number}", partial(improved, start, CLEAR_LINES))
            if self.work.untried:
                return

    def _groups(self, effects: frozenset[Effect]) -> Iterator[list[Fit]]:
        if effects not in self._fitted:
            groups = filter(None, guesses(self.data.allowing(effects), self.held))
            fits = (
                [self.hypothesis(guess).solve(rounds=1).reweighted() for guess in group] for group in groups
            )
            # A copy of this iterator replays what it has given.
            (self._fitted[effects],) = tee((sorted(own, key=lambda fit: -fit.evidence) for own in fits), 1)
        return copy(self._fitted[effects])

    @cached_property
    def _spline(self) -> Spline:
        return Spline.covering(self.data.span)

    @cached_property
    def _fitted(self) -> dict[frozenset[Effect], Iterator[list[Fit]]]:
        return {}

    @cached_property
    def _searched(self) -> dict[tuple[frozenset[Effect], bool], Fit]:
        return {}


def _has_lines_of(fit: Fit, start: Fit) -> bool:
    """Whether a start has lines, and its first fit has moved them to where this fit has found them."""
    found, own = ([one.noise.line(k)[0] for k in range(len(one.noise.lines))] for one in (fit, start))
    reach = fit.likelihood.bins.resolution / 2
    return bool(own) and all(any(abs(center - other) < reach for other in found) for center in own)
