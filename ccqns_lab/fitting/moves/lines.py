"""The moves that add, remove and reshape the components of a noise model, and their usual order."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ccqns_lab.fitting.checks import scatters
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.guesses.revivals import without_reviving_background
from ccqns_lab.fitting.moves.alternatives import merged, other_channels, other_places, other_profile, split
from ccqns_lab.fitting.moves.scans import line_candidates, shared_backgrounds
from ccqns_lab.fitting.selection import Move, Moves, Proposal, improved
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.spectra.coherency import Coherency
from ccqns_lab.spectra.pair import BOTH, independent

# A line narrower than this share of its frequency is more than any background can stand in for.
_NARROW = 0.2
# Weights have settled once they move the fit by less than this χ².
_UNMOVED = 0.5


def described(fit: Hypothesis, index: int) -> str:
    line = fit.noise.lines[index]
    return f"a {line.shape} line on {line.channel.name} near {fit.noise.line(index)[0] / (2 * np.pi):.4g} Hz"


def add_line(least_gain: float, most_lines: int) -> Move:
    def propose(fit: Fit) -> Iterator[Proposal]:
        if (count := len(fit.noise.lines)) >= min(most_lines, fit.likelihood.most_lines):
            return
        # One line may sit across two, where no further line helps until it moves aside.
        if count and scatters(fit) and not fit.likelihood.spans_decades:
            heaviest = max(range(count), key=lambda index: fit.noise.line(index)[2])
            for two in split(fit, heaviest):
                yield Proposal(
                    f"split {described(fit, heaviest)}", partial(two.solve, rounds=2), np.inf, least_gain
                )
        for gain, more in sorted(line_candidates(fit), key=lambda candidate: -candidate[0]):
            yield Proposal(f"add {described(more, count)}", partial(more.solve, rounds=2), gain, least_gain)

    def then(before: Fit, after: Fit) -> Fit:
        """Settled at once, or further lines would be spent on what a wrong shape or harmonic leaves."""
        index, shows = len(before.noise.lines), after.evidence - before.evidence > SEARCH.shape_shows
        return improved(after.reweighted(), _settling(index, profile=shows))

    return Move(propose, repeats=True, then=then)


def _replacing(index: int, alternatives: Iterable[Hypothesis]) -> Iterator[Proposal]:
    return (
        Proposal(f"make line {index + 1} {described(other, index)}", other.solve) for other in alternatives
    )


def _settling(index: int, *, profile: bool, place: bool = True) -> Moves:
    """The moves that give a line the shape, the channel and the frequency that suit it best."""
    if profile:
        yield Move(lambda fit: _replacing(index, other_profile(fit, index)))
    yield Move(lambda fit: _replacing(index, other_channels(fit, index)))
    if place:
        yield Move(lambda fit: _replacing(index, islice(other_places(fit, index), SEARCH.alternatives_tried)))


def settle_lines(fit: Fit) -> Moves:
    for index in range(len(fit.noise.lines)):
        yield from _settling(index, profile=fit.likelihood.spans_decades)
        yield lambda now: () if now is fit else [Move(lambda at: [_required("reweight", at.reweighted)])]


def _settle_profiles(fit: Fit) -> Moves:
    """The wings may have stood in for a line that was found later, or been hidden by one."""
    for index, line in enumerate(fit.noise.lines):
        is_open = line.shape != "gaussian" or index < len(fit.noise.lines) - 1
        yield from _settling(
            index, profile=is_open and linear_support(fit, index) > SEARCH.shape_shows, place=False
        )


def linear_support(fit: Fit, index: int) -> float:
    """What the log evidence would lose without a line, by Wald's test of its weight."""
    place = fit.noise.line_slice(index).stop - 1
    return float(0.5 / np.linalg.solve(fit.laplace.hessian, np.eye(len(fit.values))[place])[place])


def removal(index: int) -> str:
    return f"remove line {index + 1}"


def remove_line(*, cost: float = Proposal.cost) -> Move:
    """Drops lines that the background or other lines make needless, and merges those that act as one."""

    def without(fit: Fit, index: int) -> Fit:
        fewer = without_reviving_background(fit.with_noise(fit.noise.without_lines([index])).solve(rounds=2))
        merges = (one.solve() for lighter, one in merged(fit) if lighter == index)
        return max([fewer, *merges], key=lambda trial: trial.evidence)

    def propose(fit: Fit) -> Iterator[Proposal]:
        for index, (center, fwhm, _) in enumerate(map(fit.noise.line, range(len(fit.noise.lines)))):
            support, is_alone = (
                linear_support(fit, index),
                all(lighter != index for lighter, _ in merged(fit)),
            )
            is_sure = support > SEARCH.beyond_doubt and fwhm < _NARROW * center and is_alone
            gain = -support if is_sure else np.inf
            yield Proposal(removal(index), partial(without, fit, index), gain, -SEARCH.suspected, cost)

    return Move(propose, repeats=True, then=lambda before, after: after.solve())


def _seek_lines_anew(fit: Fit) -> Iterator[Proposal]:
    """Lines that were placed while the weights and static parameters were still wrong can trap a fit."""

    def anew() -> Fit:
        bare = fit.with_noise(fit.noise.without_lines()).solve()
        return improved(bare, [add_line(SEARCH.suspected, SEARCH.most_clear_lines)])

    is_trapped = len(fit.noise.lines) > 1 and scatters(fit) and fit.laplace.variance_scale < SEARCH.hopeless
    if is_trapped and not fit.likelihood.spans_decades:
        yield Proposal("seek the lines anew", anew, cost=100)


def _share_background(fit: Fit) -> Iterator[Proposal]:
    """At first, and again once lines are found, as they may have misled the scan of the delay."""
    if BOTH in fit.noise.channels and ((is_first := "delay" in fit.noise.held) or fit.noise.lines):
        apart = fit if is_first else fit.with_noise(independent(fit.noise)).solve(rounds=1)
        for delay, shared in shared_backgrounds(apart):
            name, trial = (
                f"share the background, with a delay of {delay:.3g} s",
                partial(shared.solve, rounds=2),
            )
            yield _required(name, trial) if is_first else Proposal(name, trial, least_gain=SEARCH.established)


def _required(name: str, trial: Callable[[], Fit]) -> Proposal:
    return Proposal(name, trial, least_gain=-np.inf, cost=0)


def _loosen(fit: Fit) -> Iterator[Proposal]:
    def loosened() -> Fit:
        start: Hypothesis = fit
        if (likelihood := fit.likelihood.with_model_error()) is not fit.likelihood:
            start = fit.under(likelihood).reweighted()
        noise = start.noise
        for background in noise.backgrounds:
            noise = noise.with_component(
                replace(background, is_strongly_smooth=False), noise.values_of(background), background
            )
        return start.with_noise(noise).solve()

    if any(background.is_strongly_smooth for background in fit.noise.backgrounds):
        yield _required("weaken the smoothness prior", loosened)


def with_settled_weights(fit: Fit) -> Fit:
    """What the likelihood holds fixed depends on the fit in turn, so the two are brought to agree."""
    start: Hypothesis = fit
    last = 0 * fit.values
    for _ in range(SEARCH.most_reweightings):
        fit = start.reweighted()
        step = fit.values - start.values
        if step @ fit.laplace.hessian @ step < _UNMOVED:
            break
        # An iteration that swings back and forth has its fixed point in between.
        swings = step @ fit.laplace.hessian @ last < 0
        start, last = fit.at(fit.values - swings * step / 2), step * (not swings)
    return fit


def drop_absent_terms(fit: Fit) -> Moves:
    """The moves that leave only those cross-spectra and channels which the evidence asks for."""

    def drop_cross_spectra(fit: Fit) -> Iterator[Proposal]:
        if absent := [tie for tie, support in coherency_support(fit).items() if support < SEARCH.established]:
            yield _required("drop the absent cross-spectra", fit.with_noise(fit.noise.without(absent)).solve)

    def drop_channel(fit: Fit) -> Iterator[Proposal]:
        for channel in fit.noise.channels[1:]:
            fewer = partial(fit.with_noise(fit.noise.without(fit.noise.on(channel))).solve, rounds=2)
            yield Proposal(f"drop the channel {channel.name}", fewer, least_gain=-SEARCH.established, cost=0)

    if fit.noise.all(Coherency):
        yield from (Move(drop_cross_spectra), Move(drop_channel, repeats=True))
        yield lambda now: () if now is fit else FAINT_LINES


def coherency_support(fit: Fit) -> dict[Coherency, float]:
    """The log Bayes factor of each cross-spectrum.

    The first member of its family of priors is none at all.
    """
    odds = dict(zip((block.prior.names for block in fit.laplace.blocks), fit.laplace.log_odds, strict=True))
    ties = {tie: odds[tie.names] for tie in fit.noise.all(Coherency)}
    return {tie: float(np.logaddexp.reduce(own[1:]) - own[0]) for tie, own in ties.items()}


_SHARE_BACKGROUND = Move(_share_background, then=lambda before, after: after.reweighted())
_REMOVE_LINE = remove_line()

CLEAR_LINES = (_SHARE_BACKGROUND, settle_lines, add_line(SEARCH.clear, SEARCH.most_clear_lines))
"""The moves from a first fit, while its background is strongly smooth."""

FAINT_LINES = (
    Move(_loosen),
    _REMOVE_LINE,
    add_line(SEARCH.suspected, SEARCH.most_lines),
    _REMOVE_LINE,
    Move(_seek_lines_anew, then=lambda before, after: improved(after, [_REMOVE_LINE])),
    _settle_profiles,
    _SHARE_BACKGROUND,
    Move(lambda fit: [_required("reweight", partial(with_settled_weights, fit))]),
)
"""The moves from a fit that is near the answer."""
