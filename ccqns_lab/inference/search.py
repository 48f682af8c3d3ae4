"""Finding as many lines as the evidence supports, and settling their shapes and harmonics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Line, Shape
from ccqns_lab.inference.fit import Fit, Hypothesis
from ccqns_lab.inference.likelihood import Likelihood
from ccqns_lab.spectra.background import LOG_STEP, Spline
from ccqns_lab.spectra.lines import COHERENT, PARAMETERS, SpectralLine
from ccqns_lab.spectra.noise import STATICS
from ccqns_lab.spectra.priors import Prior

SUSPECTED, ESTABLISHED = 1.5, 4.0
"""Log Bayes factors from which a line is worth measuring, and worth reporting."""

# An alias is listed unless the odds are worse than e⁻⁵, or 150 to 1, against it.
_ALIAS_EVIDENCE = 5.0
_MOST_LINES, _MOST_FIRST_LINES = 12, 4
_CLEAR_EVIDENCE, _EXPLAINED = 8.0, 1.4
# A line is Gaussian noise of a Gaussian profile, unless another shape gains this much.
_SHAPE_HANDICAP, _SHAPE_SHOWS = 3.0, 20.0
_LOG_STDS = np.array([1.0, 2.5])  # Of a line's FWHM and weight.
# A tone or a spin has no width. Its profile is drawn this share of the resolution wide.
_COHERENT_WIDTH = 0.03
_BOX_BINS = (4, 12, 36, 108)
_LEAST_OCCAM_COST = 1.5
_TRIALS, _MOST_REFRESHES, _MOST_RIVALS = 3, 4, 4
# A rival is fitted if its start has this share of the best one's gain, or all but this much of it.
_PROMISING, _PROMISING_MARGIN = 0.8, 15.0
# The search for aliases ends after so many in a row have fallen this far behind.
_MOST_MISSES, _FAR_BEHIND = 5, 20.0
_WEIGHT_LADDER = np.geomspace(0.3, 3, 7)
# Past a phase of 1 the dip of a tone or a spin oscillates, and a Gaussian's weight says little about theirs.
_COHERENT_LADDER = np.geomspace(0.05, 50, 36)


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
        )
        peaks = (line for line in found if line.is_peak(self.fit.likelihood.bins.resolution))
        return tuple(sorted(peaks, key=lambda line: -line.weight.value))

    def doubts(self) -> tuple[str, ...]:
        """A warning for each line that is only suspected."""
        return tuple(
            f"There may be a line near {self.suspected.noise.line(index)[0] / (2 * np.pi):.4g} Hz "
            f"(odds of {np.exp(support):.0f} to 1). The spectrum leaves it out."
            for index, support in enumerate(self.support)
            if support < ESTABLISHED
            and self.suspected.line(index).is_peak(self.fit.likelihood.bins.resolution)
        )


def search(likelihood: Likelihood, channels: Sequence[Channel] = (DEPHASING,)) -> Search:
    """Add lines one by one, keep those that the evidence supports, and settle what each of them is."""
    fit = _first_fit(likelihood, channels)
    supple = tuple(replace(each, stiff=False) for each in fit.noise.backgrounds)
    fit, support = _prune(fit.with_noise(replace(fit.noise, backgrounds=supple)).solve())
    if (grown := _grow(fit, SUSPECTED, _MOST_LINES)) is not fit:
        fit, support = _prune(grown)
    # The wings may have stood in for a line that was found later, or been hidden by one.
    for index, line in enumerate(fit.noise.lines):
        if support[index] > _SHAPE_SHOWS and (line.shape != "gaussian" or index < len(support) - 1):
            fit = _best_of(fit, _other_profile(fit, index))
    # What the likelihood holds fixed depends on the fit in turn, so the two are brought to agree.
    for _ in range(_MOST_REFRESHES):
        before, fit = fit.values, fit.refreshed()
        if (fit.values - before) @ fit.laplace.hessian @ (fit.values - before) < 0.5:
            break
    aliases = []
    for index in np.flatnonzero(np.array(support) >= ESTABLISHED).tolist():
        fit, rivals = _with_aliases(fit, index)
        aliases.append(rivals)
    if not (doubtful := [index for index, each in enumerate(support) if each < ESTABLISHED]):
        return Search(fit, support, fit, tuple(aliases))

    def established(each: Fit) -> Fit:
        return each.with_noise(each.noise.without_lines(doubtful)).solve()

    return Search(fit, support, established(fit), tuple(tuple(map(established, each)) for each in aliases))


def _first_fit(likelihood: Likelihood, channels: Sequence[Channel]) -> Fit:
    """The clear lines, from the first start that explains the data, or else from the best.

    A supple background would bend to take in a line and hide it, so this one is stiff.
    """
    spline, fits = Spline.covering(likelihood.bins), []
    for group in likelihood.starts():
        plain = [Hypothesis.starting(start, spline, channels).solve(rounds=1).refreshed() for start in group]
        for fit in sorted(plain, key=lambda each: -each.evidence):
            fits.append(_grow(fit, _CLEAR_EVIDENCE, _MOST_FIRST_LINES))
            if fits[-1].laplace.inflation < _EXPLAINED:
                return fits[-1]
    return max(fits, key=lambda fit: fit.evidence)


def _grow(fit: Fit, least_gain: float, most_lines: int) -> Fit:
    most_lines = min(most_lines, fit.likelihood.most_lines)
    while (index := len(fit.noise.lines)) < most_lines and (better := _best_addition(fit, least_gain)):
        gain, fit = better.evidence - fit.evidence, better.refreshed()
        # Settled at once, or further lines would be spent on what a wrong shape or harmonic leaves.
        if gain > _SHAPE_SHOWS:
            fit = _best_of(fit, _other_profile(fit, index))
        fit = _best_of(fit, *islice(_rivals(fit, index), _MOST_RIVALS))
    return fit


def _best_of(fit: Fit, *rivals: Hypothesis) -> Fit:
    return max([fit, *(each.solve() for each in rivals)], key=lambda each: each.evidence)


def _best_addition(fit: Fit, least_gain: float) -> Fit | None:
    best, gain = None, least_gain
    candidates = [each for channel in fit.noise.channels for each in _candidates(fit, channel)]
    for score, hypothesis in sorted(candidates, key=lambda each: -each[0]):
        if score < gain + _LEAST_OCCAM_COST:
            break
        trial = hypothesis.solve(rounds=2)
        if trial.evidence - fit.evidence > gain:
            best, gain = trial, trial.evidence - fit.evidence
    return best


def _prune(fit: Fit) -> tuple[Fit, tuple[float, ...]]:
    """Drop lines that the background or other lines make needless."""
    while fit.noise.lines:
        fewer = (fit.noise.without_lines([index]) for index in range(len(fit.noise.lines)))
        reduced = [fit.with_noise(each).solve(rounds=2) for each in fewer]
        support = [fit.evidence - other.evidence for other in reduced]
        if min(support) > SUSPECTED:
            return fit, tuple(support)
        fit = reduced[int(np.argmin(support))].solve()
    return fit, ()


def _expected_line(fit: Fit, center: Floats, shape: Shape = "gaussian") -> Floats:
    """The prior's mean for lines at these centres, which are just resolved."""
    likelihood = fit.likelihood
    fwhm = np.maximum(2 * likelihood.typical_resolution, center / 50)
    weight = likelihood.usual_weight(center, fwhm, fit.noise.backgrounds[0].level)
    if shape in COHERENT:
        fwhm = np.full_like(fwhm, _COHERENT_WIDTH * likelihood.bins.resolution)
    return np.stack([center, np.log(fwhm), np.log(weight)], axis=-1)


def _with_line(
    fit: Fit, shape: Shape, values: Floats, channel: Channel, index: int | None = None
) -> Hypothesis:
    bins, center = fit.likelihood.bins, values[0]
    # A centre may lie anywhere in the band. The Gaussian has that even density at its peak.
    band = bins.top
    if fit.likelihood.spans_decades:
        band = max(center, bins.resolution) * np.log(bins.top / bins.resolution)
    covariance = np.diag([band**2 / (2 * np.pi), *_LOG_STDS**2])
    probability = 1.0 if shape == "gaussian" else np.exp(-_SHAPE_HANDICAP)
    mean = _expected_line(fit, np.array(center), shape)
    prior = Prior.mixture(PARAMETERS, mean, covariance, [probability], step=LOG_STEP)
    return fit.with_noise(fit.noise.with_line(SpectralLine(shape, channel, prior), values, index))


def _candidates(fit: Fit, channel: Channel) -> Iterator[tuple[float, Hypothesis]]:
    """Places where a box of extra noise would most improve the fit, once all else has adjusted to it."""
    bins, laplace = fit.likelihood.bins, fit.laplace
    inside = int(bins.edges.searchsorted(bins.top))
    spans = np.array([(low, low + size) for size in _BOX_BINS for low in range(0, inside - size, size // 2)])
    low, high = bins.edges[spans.T]
    boxes = fit.linear.along_boxes(channel, low, high) / (high - low)
    shared = laplace.jacobian.T @ boxes / laplace.inflation
    adjustment = np.linalg.solve(laplace.hessian, shared)
    information = (boxes**2).sum(axis=0) / laplace.inflation - (shared * adjustment).sum(axis=0)
    gradient = fit.linear.residual @ boxes / laplace.inflation
    # The background cannot give way by more than itself, whatever the linear model says.
    background = fit.noise.background_slice(fit.noise.channels.index(channel))
    heaviest = 1 / np.maximum(adjustment[background].max(axis=0), 1e-300)
    weight = np.clip(gradient / np.maximum(information, 1e-100), 1e-30, heaviest)

    lines = np.stack([(low + high) / 2, np.log(0.8 * (high - low)), np.log(weight)], axis=-1)
    surprise = (lines - _expected_line(fit, lines[:, 0]))[:, 1:] / _LOG_STDS
    scores = weight * gradient - (weight**2 * information + (surprise**2).sum(axis=1)) / 2
    for _ in range(_TRIALS):
        best = int(np.argmax(scores))
        yield float(scores[best]), _with_line(fit, "gaussian", lines[best], channel)
        margin = 2 * fit.likelihood.typical_resolution
        scores[(high > low[best] - margin) & (low < high[best] + margin)] = -np.inf


def _other_profile(fit: Fit, index: int) -> Hypothesis:
    line, values = fit.noise.lines[index], fit.noise.values[fit.noise.line_slice(index)].copy()
    shape: Shape = "lorentzian" if line.shape == "gaussian" else "gaussian"
    if line.shape in COHERENT:
        values[1] = np.log(fit.likelihood.typical_resolution)
    values[1] = max(values[1], np.log(fit.likelihood.narrowest(shape, values[0])))
    return _with_line(fit, shape, values, line.channel, index)


def _rivals(fit: Fit, index: int) -> Iterator[Hypothesis]:
    """The line at its aliases, and as a tone or a spin, as far as that is promising. The best come first."""
    likelihood, laplace, line = fit.likelihood, fit.laplace, fit.noise.lines[index]
    aliases = likelihood.aliases(fit.noise, fit.nuisance, index)
    coherent = [shape for shape in likelihood.shapes if shape in COHERENT]
    center, fwhm, weight = fit.noise.line(index)
    if not (coherent or aliases.size) or center < likelihood.bins.resolution:
        return
    probe = likelihood.line_probe(fit.noise.without_lines([index]), fit.nuisance)
    # The calibration may adjust to a rival, and each background as a whole. In a linear model an unresolved
    # background could take any shape, and stand in for the line.
    noise, size = fit.noise, len(fit.values)
    directions = np.delete(np.eye(size), slice(len(STATICS), len(noise.values)), axis=1)
    levels = np.zeros((size, len(noise.backgrounds)))
    for background in range(len(noise.backgrounds)):
        levels[noise.background_slice(background), background] = 1
    directions = np.hstack([directions, levels])
    jacobian = laplace.jacobian @ directions / laplace.inflation
    covariance = np.linalg.inv(directions.T @ (laplace.hessian + levels @ levels.T / size**2) @ directions)

    def best(shape: Shape, centers: Floats, fwhm: float, weights: Floats) -> tuple[float, Shape, Floats]:
        """The least −log likelihood, once all else has adjusted, and the line that gives it."""
        residuals = np.hstack([probe(shape, each, fwhm, weights) for each in centers])
        gradients = jacobian.T @ (residuals - fit.linear.residual[:, None])
        costs = (residuals**2).sum(axis=0) / laplace.inflation - (gradients * (covariance @ gradients)).sum(
            axis=0
        )
        place, weight = divmod(int(costs.argmin()), len(weights))
        return costs.min() / 2, shape, np.array([centers[place], np.log(fwhm), np.log(weights[weight])])

    own, resolution = laplace.chi2 / laplace.inflation / 2, likelihood.typical_resolution
    profile = "gaussian" if line.shape in COHERENT else line.shape
    # The line's gain with all else held sets the scale of what counts as nearly as good.
    gain = (probe(profile, center, fwhm, np.zeros(1)) ** 2).sum() / laplace.inflation / 2 - own
    starts = []
    for alias in (center, *aliases):
        ratio = alias / center
        # A dip keeps its depth and its width in the spacing if the line's width and height follow it.
        widths = {max(fwhm * each, likelihood.narrowest(profile, alias)) for each in (1, ratio)}
        widths.add(max(resolution * ratio, likelihood.narrowest(profile, alias)))
        ladders = [
            (
                each,
                weight
                * ratio**2
                * _WEIGHT_LADDER
                * np.sqrt(max(each / fwhm, 1) if line.shape == profile else max(ratio, 1)),
            )
            for each in widths
        ]
        wide = min((best(profile, np.array([alias]), *each) for each in ladders), key=lambda each: each[0])
        if alias != center or line.shape in COHERENT:
            starts.append(wide)
        if wide[0] < own + gain / 2:
            centers = np.abs(alias + resolution * np.linspace(-0.3, 0.3, 5))
            width, weights = (
                _COHERENT_WIDTH * likelihood.bins.resolution,
                weight * ratio**2 * _COHERENT_LADDER,
            )
            shapes = [shape for shape in coherent if (alias, shape) != (center, line.shape)]
            starts += [best(shape, centers, width, weights) for shape in shapes]
    least = min([own, *(each[0] for each in starts)])
    for cost, shape, values in sorted(starts, key=lambda each: each[0]):
        if cost < least + max((1 - _PROMISING) * gain, _PROMISING_MARGIN):
            yield _with_line(fit, shape, values, line.channel, index)


def _with_aliases(fit: Fit, index: int) -> tuple[Fit, tuple[Fit, ...]]:
    """The best fit of a line, and one for each other frequency that does about as well."""
    fits, best, misses = [fit], fit.evidence, 0
    for rival in _rivals(fit, index):
        fits.append(rival.solve(rounds=1))
        best = max(best, fits[-1].evidence)
        misses = misses + 1 if fits[-1].evidence < best - _FAR_BEHIND else 0
        if misses == _MOST_MISSES:
            break
    distinct: list[Fit] = []
    # Of equals the lowest is given, as people sweep the spacing near a first harmonic if they can.
    for each in sorted(fits, key=lambda each: np.log(each.noise.line(index)[0] + 1e-300) - each.evidence):
        center, fwhm, _ = each.noise.line(index)
        reach = max(fwhm / 2, fit.likelihood.typical_resolution)
        if each.evidence > best - _ALIAS_EVIDENCE and all(
            abs(center - other.noise.line(index)[0]) > reach for other in distinct
        ):
            distinct.append(each)
    return distinct[0], tuple(distinct[1:])
