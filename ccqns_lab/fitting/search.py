"""Finding as many lines as the evidence supports."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, product

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel, CrossChannel
from ccqns_lab.core.records import Line
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.moves.alternatives import (
    LOG_STDS,
    expected_line,
    is_shadow,
    merged,
    other_axes,
    other_profile,
    rivals_of,
    split,
    with_aliases,
    with_line,
    with_narrow_line,
)
from ccqns_lab.likelihoods.base import Likelihood, Start
from ccqns_lab.spectra.background import Spline

SUSPECTED, ESTABLISHED = 1.5, 4.0
"""Log Bayes factors from which a line is worth measuring, and worth reporting."""

_MOST_LINES, _MOST_FIRST_LINES = 12, 4
_CLEAR_EVIDENCE, _EXPLAINED, _HOPELESS = 8.0, 1.4, 50.0
# The gain from which a line's profile can be told.
_SHAPE_SHOWS = 20.0
_BOX_BINS = (4, 12, 36, 108)
_LEAST_OCCAM_COST = 1.5
_SHADOW = (
    "The fit puts more noise near {:.4g} Hz, an odd multiple of a line's. Pulse errors would distort "
    "that line's "
    "dip alike, so it is not listed."
)
_FOLDED = (
    "The record has a peak near {:.4g} Hz. A faster line would fold back like that, so it is not listed."
)
_TRIALS, _MOST_REFRESHES, _MOST_RIVALS, _MOST_GROWN = 3, 4, 4, 2


@dataclass(frozen=True, eq=False)
class Search:
    """What a line search found.

    Attributes:
        suspected: The best fit, with every line that is at least suspected.
        support: The log Bayes factor of each of its lines.
        fit: The fit with only the established lines.
        aliases: For each line of `fit`, the fits about as good that put it at another frequency.
    """

    suspected: Fit
    support: tuple[float, ...]
    fit: Fit
    aliases: tuple[tuple[Fit, ...], ...]

    @property
    def lines(self) -> tuple[Line, ...]:
        """Largest weight first."""
        found = (
            replace(self.fit.line(index), aliases=tuple(sorted(each.noise.line(index)[0] for each in rivals)))
            for index, rivals in enumerate(self.aliases)
            if index not in self.shadows
        )
        return tuple(sorted(filter(self._is_peak, found), key=lambda line: -line.weight.value))

    @cached_property
    def shadows(self) -> tuple[int, ...]:
        """The lines of `fit` that may only be another's doing."""
        return tuple(index for index in range(len(self.fit.noise.lines)) if is_shadow(self.fit, index))

    def doubts(self) -> tuple[str, ...]:
        """A warning for each line that is only suspected."""
        centers = [self.fit.noise.line(index)[0] for index in self.shadows]
        shadows = tuple(
            (_FOLDED if self.fit.likelihood.at(each).is_slow else _SHADOW).format(each / (2 * np.pi))
            for each in centers
        )
        return shadows + tuple(
            f"There may be a line near {self.suspected.noise.line(index)[0] / (2 * np.pi):.4g} Hz "
            f"(odds of {np.exp(support):.0f} to 1). The spectrum leaves it out."
            for index, support in enumerate(self.support)
            if support < ESTABLISHED and self._is_peak(self.suspected.line(index))
        )

    def _is_peak(self, line: Line) -> bool:
        return line.is_peak(self.fit.likelihood.at(line.center.value).bins.resolution)


def search(likelihood: Likelihood, channels: Sequence[Channel | CrossChannel] = (DEPHASING,)) -> Search:
    """Add lines one by one, keep those that the evidence supports, and settle what each of them is."""
    return Opening(likelihood, channels).search()


class Opening:
    """The fits from a likelihood's starts. The background is stiff, or it would bend and hide a line."""

    def __init__(
        self, likelihood: Likelihood, channels: Sequence[Channel | CrossChannel] = (DEPHASING,)
    ) -> None:
        self._spline, self._channels = Spline.covering(likelihood.span), channels
        self._later = iter(likelihood.starts())
        self._first = self._fitted(next(self._later))

    @property
    def best(self) -> Fit:
        """Of the first starts. It is far cheaper than the search, and ranks rival causes roughly."""
        return self._first[0]

    def search(self) -> Search:
        fit = self._with_clear_lines()
        if (wary := fit.likelihood.wary()) is not fit.likelihood:
            fit = replace(fit, likelihood=wary).refreshed()
        supple = tuple(replace(each, stiff=False) for each in fit.noise.backgrounds)
        return search_from(fit.with_noise(replace(fit.noise, backgrounds=supple)))

    def _with_clear_lines(self) -> Fit:
        """From the first start that explains the data, or else from the best."""
        fits = []
        for group in filter(None, chain([self._first], map(self._fitted, self._later))):
            for fit in group if group[0].likelihood.spans_decades else group[:_MOST_GROWN]:
                fit = fit if fit.likelihood.spans_decades else all_settled(fit)
                fits.append(_grow(fit, _CLEAR_EVIDENCE, _MOST_FIRST_LINES))
                if _is_explained(fits[-1]):
                    return fits[-1]
        return max(fits, key=lambda fit: fit.evidence)

    def _fitted(self, group: Sequence[Start]) -> list[Fit]:
        """The best first."""
        fits = []
        for start in group:
            begun = Hypothesis.starting(start, self._spline, self._channels)
            fit = (with_narrow_line(begun, *start.line) if start.line else begun).solve(rounds=1).refreshed()
            fits.append(_settled(fit, 0) if start.line and start.likelihood.spans_decades else fit)
        return sorted(fits, key=lambda each: -each.evidence)


def search_from(start: Hypothesis) -> Search:
    """The same, from values that are near the answer."""
    fit, support = _prune(start.solve())
    if (grown := _grow(fit, SUSPECTED, _MOST_LINES)) is not fit:
        fit, support = _prune(grown)
    # Lines placed while the weights and static terms were still wrong can trap the fit, so it starts anew.
    if (
        len(support) > 1
        and _EXPLAINED < fit.laplace.inflation < _HOPELESS
        and not fit.likelihood.spans_decades
    ):
        bare = fit.with_noise(fit.noise.without_lines(range(len(support)))).solve()
        if (again := _grow(bare, SUSPECTED, _MOST_FIRST_LINES)).evidence > fit.evidence:
            fit, support = _prune(again)
    # The wings may have stood in for a line that was found later, or been hidden by one.
    for index, line in enumerate(fit.noise.lines):
        if support[index] > _SHAPE_SHOWS and (line.shape != "gaussian" or index < len(support) - 1):
            fit = _best_of(fit, *other_profile(fit, index))
    # What the likelihood holds fixed depends on the fit in turn, so the two are brought to agree.
    for _ in range(_MOST_REFRESHES):
        before, fit = fit.values, fit.refreshed()
        if (fit.values - before) @ fit.laplace.hessian @ (fit.values - before) < 0.5:
            break
    aliases = []
    for index in np.flatnonzero(np.array(support) >= ESTABLISHED).tolist():
        fit, rivals = with_aliases(fit, index)
        aliases.append(rivals)
    if not (doubtful := [index for index, each in enumerate(support) if each < ESTABLISHED]):
        return Search(fit, support, fit, tuple(aliases))

    def established(each: Fit) -> Fit:
        return each.with_noise(each.noise.without_lines(doubtful)).solve()

    return Search(fit, support, established(fit), tuple(tuple(map(established, each)) for each in aliases))


def _is_explained(fit: Fit) -> bool:
    if any(each.hides_misfit for each in fit.likelihood.parts):
        return False
    if not fit.likelihood.spans_decades:
        return fit.laplace.inflation < _EXPLAINED
    # A few Ramsey trains that beat would drown among the hundreds of a ladder.
    squares = (fit.linear.residual[rows] ** 2 for rows in fit.likelihood.groups.values())
    if fit.likelihood.has_bands and any(each.mean() > 1 + 2 * np.sqrt(2 / each.size) for each in squares):
        return False
    # Decays have many rows, which a wrong start can nearly fit. And several lines in them may be the
    # harmonics of one strong line, which a later start would find.
    return fit.laplace.inflation < 1 + 2 * np.sqrt(2 / fit.likelihood.rows) and len(fit.noise.lines) < 2


def _grow(fit: Fit, least_gain: float, most_lines: int) -> Fit:
    most_lines = min(most_lines, fit.likelihood.most_lines)
    while (index := len(fit.noise.lines)) < most_lines and (better := _best_addition(fit, least_gain)):
        gain, fit = better.evidence - fit.evidence, better.refreshed()
        # Settled at once, or further lines would be spent on what a wrong shape or harmonic leaves.
        fit = _settled(fit, index, profile_shows=gain > _SHAPE_SHOWS)
    return fit


def _settled(fit: Fit, index: int, *, profile_shows: bool = True) -> Fit:
    """With the shape, the axis and the harmonic that suit a line best."""
    if profile_shows:
        fit = _best_of(fit, *other_profile(fit, index))
    fit = _best_of(fit, *other_axes(fit, index))
    return _best_of(fit, *islice(rivals_of(fit, index), _MOST_RIVALS))


def all_settled(fit: Fit) -> Fit:
    """With the shape and the place that suit each line best."""
    for index in range(len(fit.noise.lines)):
        if (other := _settled(fit, index, profile_shows=False)) is not fit:
            fit = other.refreshed()
    return fit


def _best_of(fit: Fit, *rivals: Hypothesis) -> Fit:
    return max([fit, *(each.solve() for each in rivals)], key=lambda each: each.evidence)


def _best_addition(fit: Fit, least_gain: float) -> Fit | None:
    best, gain = None, least_gain
    bands = {each.bins: each for each in map(fit.likelihood.at, (np.inf, 0.0))}.values()
    candidates = [each for pair in product(bands, fit.noise.channels) for each in _candidates(fit, *pair)]
    # One line may sit across two, where no further line helps until it moves aside.
    if fit.laplace.inflation > _EXPLAINED and fit.noise.lines and not fit.likelihood.spans_decades:
        heaviest = max(range(len(fit.noise.lines)), key=lambda index: fit.noise.line(index)[2])
        candidates += [(np.inf, each) for each in split(fit, heaviest)]
    for score, hypothesis in sorted(candidates, key=lambda each: -each[0]):
        if score < gain + _LEAST_OCCAM_COST:
            break
        trial = hypothesis.solve(rounds=2)
        if trial.evidence - fit.evidence > gain:
            best, gain = trial, trial.evidence - fit.evidence
    return best


def _prune(fit: Fit) -> tuple[Fit, tuple[float, ...]]:
    """Drop lines that the background or other lines make needless, and merge those that act as one."""
    while fit.noise.lines:
        fewer = (fit.noise.without_lines([index]) for index in range(len(fit.noise.lines)))
        reduced = [fit.with_noise(each).solve(rounds=2) for each in fewer]
        for lighter, one in merged(fit):
            reduced[lighter] = _best_of(reduced[lighter], one)
        support = [fit.evidence - other.evidence for other in reduced]
        if min(support) > SUSPECTED:
            return fit, tuple(support)
        fit = reduced[int(np.argmin(support))].solve()
    return fit, ()


def _candidates(fit: Fit, band: Likelihood, channel: Channel) -> Iterator[tuple[float, Hypothesis]]:
    """Places where a box of extra noise would most improve the fit, once all else has adjusted to it."""
    bins, laplace = band.bins, fit.laplace
    inside = int(bins.edges.searchsorted(bins.top))
    spans = np.array([(low, low + size) for size in _BOX_BINS for low in range(0, inside - size, size // 2)])
    low, high = bins.edges[spans.T]
    squares, products = fit.linear.box_moments(
        channel, low, high, np.column_stack([laplace.jacobian, fit.linear.residual])
    )
    products /= (high - low) * laplace.inflation
    shared, gradient = products[:-1], products[-1]
    adjustment = np.linalg.solve(laplace.hessian, shared)
    information = squares / (high - low) ** 2 / laplace.inflation - (shared * adjustment).sum(axis=0)
    # The background cannot give way by more than itself, whatever the linear model says.
    background = fit.noise.background_slice(fit.noise.channels.index(channel))
    heaviest = 1 / np.maximum(adjustment[background].max(axis=0), 1e-300)
    weight = np.clip(gradient / np.maximum(information, 1e-100), 1e-30, heaviest)

    lines = np.stack([(low + high) / 2, np.log(0.8 * (high - low)), np.log(weight)], axis=-1)
    surprise = (lines - expected_line(fit, band, lines[:, 0], channel=channel))[:, 1:] / LOG_STDS
    scores = weight * gradient - (weight**2 * information + (surprise**2).sum(axis=1)) / 2
    for _ in range(_TRIALS):
        best = int(np.argmax(scores))
        yield float(scores[best]), with_line(fit, "gaussian", lines[best], channel)
        margin = 2 * fit.likelihood.at(lines[best, 0]).typical_resolution
        scores[(high > low[best] - margin) & (low < high[best] + margin)] = -np.inf
