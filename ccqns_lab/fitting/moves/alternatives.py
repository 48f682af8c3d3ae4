"""A line's prior, and the alternative hypotheses: its other shapes, channels and frequencies."""

from collections.abc import Iterator
from itertools import combinations, product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Shape
from ccqns_lab.fitting.checks import scatters
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.trains import TrainLikelihood
from ccqns_lab.spectra.lines import (
    COHERENT,
    FWHM_PER_SIGMA,
    PARAMETERS,
    STRONG_SHAPES,
    SpectralLine,
    TriggeredTone,
)
from ccqns_lab.spectra.noise import STATIC_PARAMETERS
from ccqns_lab.spectra.pair import BOTH, MATRIX, QUBITS, SharedSpectralLine
from ccqns_lab.spectra.priors import LOG_STEP, Prior

LOG_STDS = np.array([1.0, 2.5])
"""Of the prior on a line's FWHM and weight."""

# A tone or a spin has no width. Its profile is drawn this share of the resolution wide.
_COHERENT_WIDTH = 0.03
_SHIFTS, _RESCALINGS = np.linspace(-1, 1, 13), np.array([0.5, 1.0, 2.0])
_SIDE_LOBES = np.array([0.9, 1.4])
_PAST_LAST_FILTER = 1.3
_SPLITS = np.array([0.7, 1.4])
_WEIGHT_LADDER = np.geomspace(0.1, 10, 17)
# Past a phase of 1 the dip of a tone or a spin oscillates, and a Gaussian's weight says little about theirs.
_COHERENT_LADDER = np.geomspace(0.05, 50, 36)


def expected_line(
    fit: Hypothesis,
    likelihood: Likelihood,
    center: Floats,
    shape: Shape = "gaussian",
    channel: Channel = DEPHASING,
) -> Floats:
    """The prior's mean for lines at these centres, which are just resolved."""
    fwhm = np.maximum(2 * likelihood.typical_resolution, center / 50)
    weight = likelihood.usual_weight(center, fwhm, fit.noise.backgrounds[0].level)
    weight = weight * fit.likelihood.usual_share(channel)
    if shape in COHERENT:
        fwhm = np.full_like(fwhm, _COHERENT_WIDTH * likelihood.bins.resolution)
    return np.stack([center, np.log(fwhm), np.log(weight)], axis=-1)


def with_line(
    fit: Hypothesis, shape: Shape, values: Floats, channel: Channel, index: int | None = None
) -> Hypothesis:
    center, bins = values[0], fit.likelihood.at(values[0]).bins
    # A centre may lie anywhere in the band. The Gaussian has that even density at its peak.
    band = bins.top
    if fit.likelihood.spans_decades:
        band = max(center, bins.resolution) * np.log(bins.top / bins.resolution)
    covariance = np.diag([band**2 / (2 * np.pi), *LOG_STDS**2])
    probability = 1.0 if shape == "gaussian" else np.exp(-SEARCH.handicap)
    along_z = [other for other in fit.noise.channels if other.axis == DEPHASING.axis]
    probability *= 1 / len(along_z) if channel in along_z else np.exp(-SEARCH.handicap)
    mean = expected_line(fit, fit.likelihood.at(center), np.array(center), shape, channel)
    prior = Prior.mixture(PARAMETERS, mean, covariance, [probability], step=LOG_STEP)
    line = (SharedSpectralLine if channel == BOTH else SpectralLine)(shape, channel, prior)
    # Without values of its own, a line on both qubits is felt alike and shared by neither.
    values = np.pad(values, (0, len(line.names)))[: len(line.names)]
    return fit.with_noise(fit.noise.with_line(line, values, index))


def with_narrow_line(fit: Hypothesis, shape: Shape, center: float, weight: float) -> Hypothesis:
    """As Gaussian noise, if the likelihood does not know the shape."""
    shape = shape if shape in fit.likelihood.shapes else "gaussian"
    fwhm = fit.likelihood.bins.resolution * (_COHERENT_WIDTH if shape in COHERENT else 0.3)
    return with_line(fit, shape, np.array([center, np.log(fwhm), np.log(weight)]), DEPHASING)


def other_profile(fit: Fit, index: int) -> Iterator[Hypothesis]:
    """The line with other wings, unless it is too narrow for any train to tell."""
    line, values = fit.noise.lines[index], fit.noise.values_of(fit.noise.lines[index]).copy()
    if isinstance(line, TriggeredTone):
        return
    if not fit.likelihood.spans_decades and np.exp(values[1]) < fit.likelihood.bins.resolution / 4:
        return
    shape: Shape = "lorentzian" if line.shape == "gaussian" else "gaussian"
    if line.shape in COHERENT:
        values[1] = np.log(fit.likelihood.typical_resolution)
    values[1] = max(values[1], np.log(fit.likelihood.at(values[0]).narrowest(shape, values[0])))
    yield with_line(fit, shape, values, line.channel, index)


def other_channels(fit: Fit, index: int) -> Iterator[Hypothesis]:
    """The line on each other axis, or on other qubits.

    A spin lock sees the two axes across its drive alike.
    """
    line, values = fit.noise.lines[index], fit.noise.values_of(fit.noise.lines[index])
    if line.channel == BOTH:
        heavier = values[:3] + np.array([0, 0, abs(values[3])])
        yield with_line(fit, line.shape, heavier, QUBITS[int(values[3] < 0)], index)
    elif line.channel in QUBITS:
        leaning = np.append(values - np.array([0, 0, 1]), 1 - 2 * QUBITS.index(line.channel))
        yield with_line(fit, line.shape, leaning, BOTH, index)
    elif line.channel.axis:
        others = (channel for channel in fit.noise.channels if channel != line.channel and channel.axis)
        yield from (with_line(fit, line.shape, values, channel, index) for channel in others)


def split(fit: Fit, index: int) -> Iterator[Hypothesis]:
    """With two narrower lines of half the weight in place of one, at a few distances."""
    center, fwhm, weight = fit.noise.line(index)
    width, channel = max(fwhm, fit.likelihood.typical_resolution), fit.noise.lines[index].channel
    for gap in width * _SPLITS:
        lower, upper = (
            np.array([abs(center + side * gap / 2), np.log(gap / 3), np.log(weight / 2)]) for side in (-1, 1)
        )
        yield with_line(with_line(fit, "gaussian", lower, channel, index), "gaussian", upper, channel)


def merged(fit: Fit) -> Iterator[tuple[int, Hypothesis]]:
    """With one line in place of two that overlap, and the index of the lighter of them."""
    random = [index for index, line in enumerate(fit.noise.lines) if not isinstance(line, TriggeredTone)]
    for first, second in combinations(random, 2):
        centers, fwhms, weights = np.transpose([fit.noise.line(first), fit.noise.line(second)])
        if np.ptp(centers) < fwhms.mean() + fit.likelihood.at(centers.min()).typical_resolution:
            lighter, heavier = (first, second) if weights[0] < weights[1] else (second, first)
            center = np.average(centers, weights=weights)
            fwhm = np.sqrt(np.average(fwhms**2 + (FWHM_PER_SIGMA * (centers - center)) ** 2, weights=weights))
            values = np.array([center, np.log(fwhm), np.log(weights.sum())])
            one = with_line(fit, "gaussian", values, fit.noise.lines[heavier].channel, heavier)
            yield lighter, one.with_noise(one.noise.without_lines([lighter]))


class _Candidate(NamedTuple):
    cost: float
    shape: Shape
    values: Floats


class Screen:
    """Scores lines in place of one of a fit's, far faster than fitting them.

    Attributes:
        own: The cost, −log likelihood, of the fit itself.
        gain: How much that rises without the line.
    """

    def __init__(self, fit: Fit, index: int) -> None:
        noise, laplace, size = (
            fit.noise.without_lines([index]),
            fit.laplace,
            len(fit.values) - len(PARAMETERS),
        )
        self._fit, self._probe = fit, fit.likelihood.line_probe(noise, fit.nuisance)
        # The calibration may adjust, and each background as a whole. Taken without the line, none of these
        # directions can stand in for it.
        levels = np.zeros((size, len(noise.backgrounds)))
        for background in range(len(noise.backgrounds)):
            levels[noise.background_slice(background), background] = 1
        directions = np.hstack(
            [np.delete(np.eye(size), slice(len(STATIC_PARAMETERS), len(noise.values)), axis=1), levels]
        )
        others = np.delete(np.arange(len(fit.values)), fit.noise.line_slice(index))
        without = fit.likelihood.linearise(noise, fit.nuisance)
        self._jacobian = (
            without.jacobian * laplace.free[others] @ directions / np.sqrt(laplace.variance_scale)
        )
        prior = directions.T @ laplace.prior_precision[others[:, None], others] @ directions
        prior[-len(noise.backgrounds) :, -len(noise.backgrounds) :] += np.eye(len(noise.backgrounds))
        self._covariance = np.linalg.inv(self._jacobian.T @ self._jacobian + prior)
        self.own = laplace.chi2 / laplace.variance_scale / 2
        self.gain = float(self._costs(without.residual[:, None])[0]) - self.own

    def best(self, shape: Shape, centers: Floats, fwhm: float, weights: Floats) -> _Candidate:
        costs = self._costs(np.hstack([self._probe(shape, center, fwhm, weights) for center in centers]))
        place, weight = divmod(int(costs.argmin()), len(weights))
        return _Candidate(
            costs.min(), shape, np.array([centers[place], np.log(fwhm), np.log(weights[weight])])
        )

    def _costs(self, residuals: Floats) -> Floats:
        variance_scale = self._fit.laplace.variance_scale
        gradients = (
            self._jacobian.T @ (residuals - self._fit.linear.residual[:, None]) / np.sqrt(variance_scale)
        )
        return (
            (residuals**2).sum(axis=0) / variance_scale
            - (gradients * (self._covariance @ gradients)).sum(axis=0)
        ) / 2


def other_places(fit: Fit, index: int) -> Iterator[Hypothesis]:
    """The line at its aliases, and as a tone or a spin, as far as that is promising. The best come first."""
    likelihood, line, (center, fwhm, weight) = fit.likelihood, fit.noise.lines[index], fit.noise.line(index)
    aliases = likelihood.aliases(fit.noise, fit.nuisance, index)
    coherent = [shape for shape in likelihood.shapes if shape in COHERENT]
    if not (coherent or aliases.size) or center < likelihood.bins.resolution or line.channel in MATRIX:
        return
    if isinstance(line, TriggeredTone):
        return
    if not likelihood.spans_decades:
        yield from _places_under_trains(fit, index)
        return
    screen, resolution, starts = Screen(fit, index), likelihood.typical_resolution, []
    profile = "gaussian" if line.shape in COHERENT else line.shape
    for alias in (center, *aliases):
        # A dip keeps its depth if the weight follows ω², and its width in the spacing if the FWHM follows ω.
        ratio, narrowest = alias / center, likelihood.at(alias).narrowest(profile, alias)
        widths = {
            max(each, narrowest) for each in (fwhm * ratio, np.hypot(fwhm, resolution) * ratio, fwhm / 3)
        }
        weights = weight * ratio**2 * np.sqrt(max(ratio, 1)) * _WEIGHT_LADDER
        wide = min(
            (screen.best(profile, np.array([alias]), width, weights) for width in widths),
            key=attrgetter("cost"),
        )
        if alias != center or line.shape in COHERENT:
            starts.append(wide)
        if wide.cost < screen.own + 0.7 * screen.gain:
            centers = np.abs(alias + max(resolution, fwhm * ratio / 2) * np.linspace(-0.3, 0.3, 7))
            width, weights = (
                _COHERENT_WIDTH * likelihood.bins.resolution,
                weight * ratio**2 * _COHERENT_LADDER,
            )
            shapes = [shape for shape in coherent if (alias, shape) != (center, line.shape)]
            starts += [screen.best(shape, centers, width, weights) for shape in shapes]
    for start in sorted(starts, key=attrgetter("cost")):
        if start.cost < screen.own + max(SEARCH.promising_loss[0] * screen.gain, SEARCH.promising_loss[1]):
            yield with_line(fit, start.shape, start.values, line.channel, index)


def _places_under_trains(fit: Fit, index: int) -> Iterator[Hypothesis]:
    """Trains have no harmonics to confuse. But an unresolved line may be a tone, or on a false minimum."""
    line, (center, fwhm, weight) = fit.noise.lines[index], fit.noise.line(index)
    resolution = fit.likelihood.typical_resolution

    def narrow(shape: Shape, center: float, weight: float) -> Hypothesis:
        width = fit.likelihood.bins.resolution * (_COHERENT_WIDTH if shape == "tone" else 0.3)
        return with_line(fit, shape, np.array([center, np.log(width), np.log(weight)]), line.channel, index)

    if line.shape != "tone" and fwhm < resolution:
        yield narrow("tone", center, weight)
    # A strong line drives the qubit at about this rate, and is felt that far from its centre.
    rabi, finest = 2 * np.sqrt(weight / np.pi), fit.likelihood.bins.resolution
    if scatters(fit) and rabi > resolution / 2:
        groups = [center + (rabi + resolution) * _SHIFTS]
    else:
        # Even a good fit may have put the line on a side lobe of the longest train's filter.
        groups = [
            center + side * finest * _SIDE_LOBES
            for side in (-1, 1)
            if fwhm < resolution and rabi > finest / 2
        ]
    for centers in groups:
        probe = fit.likelihood.line_probe(fit.noise.without_lines([index]), fit.nuisance)
        weights = weight * _RESCALINGS
        trials = [
            (cost, shape, each, size)
            for shape, each in product(STRONG_SHAPES, centers[centers > resolution / 2])
            for cost, size in zip(
                (probe(shape, each, resolution / 6, weights) ** 2).sum(axis=0), weights, strict=True
            )
        ]
        if trials:
            yield narrow(*min(trials)[1:])


def is_artefact(fit: Fit, index: int) -> bool:
    """Whether a line may be a harmonic artefact of another.

    In a record, a faster line may have folded back. Decays may see it only through high harmonics, and only
    at the dips of a tone or a spin. Above the last filter of `auto`, only the pulses themselves would feel
    it.
    """
    if (data := fit.likelihood.at(fit.noise.line(index)[0])).is_slow:
        return any(fit.noise.line(k)[0] > data.bins.top for k in range(len(fit.noise.lines)))
    if (ladder := fit.part(LadderLikelihood)) and not fit.part(TrainLikelihood):
        return fit.noise.line(index)[0] > _PAST_LAST_FILTER * ladder.data.fundamentals.max()
    if (part := fit.part(DecayLikelihood)) is None or len(fit.likelihood.parts) > 1:
        return False
    (center, fwhm, _), noise = fit.noise.line(index), fit.noise
    spacings = [point.total / point.flips for point in part[0].curves.points if point.flips]
    if noise.lines[index].shape in COHERENT or center * min(spacings, default=0) < 2 * np.pi:
        return False
    others = (noise.line(k)[0] for k, line in enumerate(noise.lines) if line.shape in COHERENT)
    return any(center > 2 * other and abs(center % (2 * other) - other) < fwhm / 2 for other in others)
