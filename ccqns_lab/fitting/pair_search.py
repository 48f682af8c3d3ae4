"""Fitting a pair: starting values, the delay, the lines, and whether the qubits share noise at all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import cast

import numpy as np

from ccqns_lab.control.channels import Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import PREPARED_VECTORS
from ccqns_lab.core.records import Shape
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.guesses.rotations import rough_statics
from ccqns_lab.fitting.moves.alternatives import LOG_STDS, expected_line
from ccqns_lab.fitting.search import ESTABLISHED, SUSPECTED, Search
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.likelihoods.pairs import PairLikelihood, PairLinearisation
from ccqns_lab.spectra.background import LOG_STEP, Spline
from ccqns_lab.spectra.lines import PARAMETERS, SpectralLine
from ccqns_lab.spectra.pair import BOTH, QUBITS, PairNoise
from ccqns_lab.spectra.priors import Prior

_EXPLAINED, _CLEAR_EVIDENCE, _SHAPE_SHOWS, _SHAPE_HANDICAP = 1.15, 8.0, 20.0, 3.0
_MOST_STARTS, _MOST_LINES, _MOST_REFRESHES, _TRIALS = 4, 8, 6, 2
# The scans: S·T of white noise, ζ·T in radians over the longest train, and ωd at the top of the band.
_LEVELS, _ZZ_ANGLES = np.geomspace(0.01, 3, 9), np.linspace(-24, 24, 49)
_DELAY_PHASES = np.linspace(-60, 60, 401)
_BOX_BINS = (4, 12, 36, 108)
# What a line on one qubit, and one on both, must gain at the least to pay for its parameters.
_LEAST_OCCAM_COSTS = (2.5, 5.0)


@dataclass(frozen=True, eq=False)
class PairSearch(Search):
    """`sharing` is the log Bayes factor of S₀₁ ≠ 0 against independent qubits."""

    sharing: float


def noise_of(fit: Hypothesis) -> PairNoise:
    return cast(PairNoise, fit.noise)


def search_pair(data: PairLikelihood) -> PairSearch:
    """Fit from the first start that explains the data. If none does, let the drive be unsteady."""
    fits = []
    for start in islice(_starts(data), _MOST_STARTS):
        fit = _with_shared_background(start.solve(rounds=1).refreshed())
        fits.append(_grown(fit, _CLEAR_EVIDENCE))
        if fits[-1].laplace.inflation < _EXPLAINED:
            break
    best = max(fits, key=lambda each: each.evidence)
    supple = tuple(replace(each, stiff=False) for each in best.noise.backgrounds)
    fit, support = _with_supported_lines(best.with_noise(replace(best.noise, backgrounds=supple)))
    if fit.laplace.chi2 > fit.laplace.freedom + 3 * np.sqrt(2 * fit.laplace.freedom):
        unsteady = cast(PairLikelihood, fit.likelihood).with_unsteady_drive()
        nuisance = np.pad(fit.nuisance, (0, len(unsteady.nuisance_names) - len(fit.nuisance)))
        trial = Hypothesis(unsteady, fit.noise, nuisance, fit.members).solve()
        if trial.evidence > fit.evidence + ESTABLISHED:
            fit, support = _with_supported_lines(trial.refreshed())
    doubtful = [index for index, each in enumerate(support) if each < ESTABLISHED]
    final = fit.with_noise(fit.noise.without_lines(doubtful)).solve() if doubtful else fit
    # Without shared noise, a fitted delay would only follow the shot noise.
    prompt = replace(noise_of(final), delayed=False).with_values(noise_of(final).delay_index, 0.0)
    rival = final.with_noise(prompt).solve()
    apart = rival.with_noise(prompt.independent()).solve()
    sharing = float(np.logaddexp(final.evidence, rival.evidence) - np.log(2) - apart.evidence)
    final = rival if sharing < ESTABLISHED else final
    return PairSearch(fit, support, final, ((),) * len(final.noise.lines), sharing)


def _starts(data: PairLikelihood) -> Iterator[Hypothesis]:
    """White noise on independent qubits. Rotations wrap around, so the static terms are scanned."""
    nuisance, spline = np.concatenate([each.means[0] for each in data.nuisance_priors]), None
    along = np.take_along_axis(data.prepared[-1], data.axes[-1][..., None], axis=-1)[..., 0]
    nuisance[[0, 3]] = ((along * data.mean[-1, :, :2]).sum(axis=0) + 0.09) / ((along**2).sum(axis=0) + 0.1)
    nuisance[[0, 3]] = nuisance[[0, 3]].clip(0.05, 1)
    levels, spline = _LEVELS * data.typical_resolution / (2 * np.pi), Spline.covering(data.bins)

    def misses(own: Floats, statics: Floats) -> Floats:
        spectra = np.outer(np.append(own, [0, 0]), np.ones(len(data.bins.widths)))
        squares = (data.mean - data.predict(spectra, statics, nuisance)) ** 2
        return squares[data.shots > 0].sum(axis=0)

    def white(statics: Floats) -> Floats:
        return levels[np.argmin([misses(np.full(2, each), statics)[:2] for each in levels], axis=0)]

    level = white(np.zeros(7))
    turns = [dict.fromkeys([*_rough_turns(data, q, level[q], nuisance[3 * q]), (0.0, 0.0)]) for q in range(2)]
    ranked = []
    for first, second in islice(product(*(list(each)[-3:] for each in turns)), 9):
        statics = np.array([first[0], 0, first[1], second[0], 0, second[1], 0])
        ranked.append((float(misses(level, statics).sum()), statics))
    for _, statics in sorted(ranked, key=lambda each: each[0]):
        trials = statics + np.outer(_ZZ_ANGLES * data.bins.resolution / (2 * np.pi), np.eye(7)[6])
        # Of equal ones, as when no setting shows ZZ, the smallest.
        costs = np.array([misses(level, each).sum() for each in trials]) * (1 + 1e-4 * np.abs(_ZZ_ANGLES))
        statics = trials[costs.argmin()]
        noise = PairNoise.white(white(statics), data.bins, spline, data.pair_priors)
        noise = noise.with_values(noise.static_indices, statics)
        yield Hypothesis(data.refreshed(noise, nuisance) if statics[:6].any() else data, noise, nuisance, {})


def _rough_turns(
    data: PairLikelihood, qubit: int, level: float, contrast: float
) -> list[tuple[float, float]]:
    """One qubit's likeliest detunings and amplitude errors, from its own outcomes alone."""
    states = (data.prepared[:-1, :, qubit] @ PREPARED_VECTORS.T).argmax(axis=-1)
    cells = (3 * states + data.axes[:-1, :, qubit])[..., None] == np.arange(18)
    shots = (cells * data.shots[:-1, :, None]).sum(axis=1)
    sums = (cells * (data.shots * data.mean[..., qubit])[:-1, :, None]).sum(axis=1)
    response = Response([each.trains[qubit] for each in data.sequences], data.bins)
    return rough_statics(response, level, sums / np.maximum(shots, 1) / contrast, shots > 0)[:2]


class _Screen:
    """What further coefficients would gain in the linear model, once all else has adjusted to them."""

    def __init__(self, fit: Fit) -> None:
        data, laplace = cast(PairLikelihood, fit.likelihood), fit.laplace
        own, self.response = cast(PairLinearisation, fit.linear).by_coefficient(), data.response
        padded = np.zeros((*data.measured.shape, len(fit.values) + 1))
        padded[data.measured] = np.column_stack([laplace.jacobian, fit.linear.residual])
        scaled = own.swapaxes(1, 2) / laplace.inflation
        self._squares, products = scaled @ own, (scaled @ padded[:-1]).reshape(27 * len(own), -1)
        self._gradient = products[:, -1]
        self._absorbed = np.linalg.solve(np.linalg.cholesky(laplace.hessian), products[:, :-1].T)

    def moments(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """For m groups of k columns, shape (n, 27, m, k): their information (m, k, k) and gradient (m, k)."""
        count, _, *shape = coefficients.shape
        flat = coefficients.reshape(27 * count, -1)
        weighted = (self._squares @ flat.reshape(count, 27, -1)).reshape(-1, *shape)
        absorbed = (self._absorbed @ flat).reshape(-1, *shape).swapaxes(0, 1)
        information = flat.reshape(-1, *shape).transpose(1, 2, 0) @ weighted.swapaxes(0, 1)
        return information - absorbed.swapaxes(1, 2) @ absorbed, (self._gradient @ flat).reshape(shape)


def _with_shared_background(fit: Fit) -> Fit:
    """From a fit of independent qubits. The phase ωd wraps around, so the delay is scanned."""
    noise, bins, screen = noise_of(fit), fit.likelihood.bins, _Screen(fit)
    spectra, delays = noise.matrix_on_bins(bins)[0], _DELAY_PHASES / bins.top
    delays = delays[np.abs(delays) < np.pi / bins.resolution]

    def shapes(omega: Floats) -> Floats:
        """A real coherence that changes slowly over the band, each term in units of its prior."""
        return np.cos(np.pi * np.outer(np.minimum(omega / bins.top, 1), np.arange(3))) * [0.7, 0.3, 0.2]

    turned = np.sqrt(spectra[0] * spectra[1])[:, None] * np.exp(1j * np.outer(bins.centres, delays))
    cross = (turned[..., None] * shapes(bins.centres)[:, None]).reshape(len(turned), -1)
    coefficients = np.zeros((len(screen.response.pairs), 27, cross.shape[1]))
    coefficients[:, 18:] = screen.response.kernel[2] @ cross.real + screen.response.kernel[3] @ cross.imag
    information, gradient = screen.moments(coefficients.reshape(*coefficients.shape[:2], -1, 3))
    sizes = np.linalg.solve(information + np.eye(3), gradient[..., None])[..., 0]
    scores = (sizes * gradient).sum(axis=1) / 2 - np.log1p(np.abs(delays) * bins.top)
    padded = np.pad(scores, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]) & (scores >= 0.8 * scores.max()))
    best = sorted(peaks.tolist(), key=lambda index: -scores[index])[:_TRIALS] or [int(scores.argmax())]
    fits = []
    for index in best:
        start = replace(noise, correlated=True, delayed=True).with_values(noise.delay_index, delays[index])
        nodes = (shapes(noise.spline.omega) @ sizes[index]).clip(-0.9, 0.9)
        fits.append(fit.with_noise(start.with_values(noise.coherence_slice(0), nodes)).solve(rounds=2))
    return max(fits, key=lambda each: each.evidence).refreshed()


def _with_supported_lines(start: Hypothesis) -> tuple[Fit, tuple[float, ...]]:
    """The fit with every line that is at least suspected, and the log Bayes factor of each."""
    fit, support = _pruned(_converged(start.solve()))
    if (grown := _grown(fit, SUSPECTED)) is not fit:
        fit, support = _pruned(grown)
    if fit.noise.lines:
        # Lines that were still missing may have misled the scan of the delay.
        apart = fit.with_noise(noise_of(fit).independent()).solve(rounds=1)
        again = _with_shared_background(apart)
        fit = again if again.evidence > fit.evidence + ESTABLISHED else fit
        fit = _converged(fit)
    return fit, support


def _converged(fit: Fit) -> Fit:
    """What the likelihood holds fixed depends on the fit in turn, so the two are brought to agree."""
    for _ in range(_MOST_REFRESHES):
        before, fit = fit.values, fit.refreshed()
        if (fit.values - before) @ fit.laplace.hessian @ (fit.values - before) < 0.5:
            break
    return fit


def _with_line(
    fit: Hypothesis, shape: Shape, channel: Channel, values: Floats, index: int | None = None
) -> Hypothesis:
    covariance = np.diag([fit.likelihood.bins.top**2 / (2 * np.pi), *LOG_STDS**2])
    probability = (1.0 if shape == "gaussian" else np.exp(-_SHAPE_HANDICAP)) / 3
    mean = expected_line(fit, fit.likelihood, np.array(values[0]))
    prior = Prior.mixture(PARAMETERS, mean, covariance, [probability], step=LOG_STEP)
    return fit.with_noise(fit.noise.with_line(SpectralLine(shape, channel, prior), values, index))


def _line_values(noise: PairNoise, index: int) -> Floats:
    return np.append(noise.values[noise.line_slice(index)], noise.values[noise.sharing_slice(index)])


def _grown(fit: Fit, least_gain: float) -> Fit:
    while (index := len(fit.noise.lines)) < min(_MOST_LINES, fit.likelihood.most_lines):
        best, gain = fit, least_gain
        for score, hypothesis in sorted(_candidates(fit), key=lambda each: -each[0]):
            if score > gain and (trial := hypothesis.solve(rounds=2)).evidence - fit.evidence > gain:
                best, gain = trial, trial.evidence - fit.evidence
        if best is fit:
            break
        fit = best.refreshed()
        if gain > _SHAPE_SHOWS:
            fit = _converged(fit)
            values, channel = _line_values(noise_of(fit), index), fit.noise.lines[index].channel
            wings = _with_line(fit, "lorentzian", channel, values, index).solve()
            fit = wings.refreshed() if wings.evidence > fit.evidence else fit
    return fit


def _candidates(fit: Fit) -> Iterator[tuple[float, Hypothesis]]:
    """Where a box of extra noise, on either qubit or on both, would most improve the fit."""
    screen, bins = _Screen(fit), fit.likelihood.bins
    inside, count = int(bins.edges.searchsorted(bins.top)), len(screen.response.pairs)
    spans = np.array([(low, low + size) for size in _BOX_BINS for low in range(0, inside - size, size // 2)])
    low, high = bins.edges[spans.T]
    usual = expected_line(fit, fit.likelihood, (low + high) / 2)
    coefficients = np.zeros((count, 27, len(low), 4))
    for part, kernel in enumerate(screen.response.kernel):
        overlaps = bins.integrate(kernel.reshape(9 * count, -1), low, high) / (high - low)
        coefficients[:, 9 * min(part, 2) :][:, :9, :, part] = overlaps.reshape(count, 9, -1)
    unit = float(np.exp(usual[:, 2].min()))
    information, gradient = screen.moments(coefficients * unit)
    information += 0.01 * np.eye(4)

    # Each box as a line on qubit 0, on qubit 1 and on both: its two weights, and that of its S₀₁.
    weights = np.zeros((3, len(low), 4))
    for qubit in range(2):
        weights[qubit, :, qubit] = np.maximum(gradient[:, qubit] / information[:, qubit, qubit], 1e-6)
    weights[2] = np.linalg.solve(information, gradient[..., None])[..., 0]
    cross = np.hypot(*weights[2, :, 2:].T)
    weights[2, :, :2] = np.maximum(weights[2, :, :2], 0.3 * cross[:, None] + 1e-6)
    mean = np.sqrt(weights[2, :, 0] * weights[2, :, 1])
    weights[2, :, 2:] /= np.maximum(cross / mean, 1)[:, None]
    scores = (weights * (gradient - (information @ weights[..., None])[..., 0] / 2)).sum(axis=-1)
    lines = np.zeros((3, len(low), 6))
    lines[..., 0], lines[..., 1] = (low + high) / 2, np.log(0.8 * (high - low))
    lines[..., 2] = np.log(unit * np.stack([weights[0, :, 0], weights[1, :, 1], mean]))
    lines[2, :, 3], lines[2, :, 4:] = np.log(weights[2, :, 0] / mean), weights[2, :, 2:] / mean[:, None]
    scores -= (((lines[..., :3] - usual)[..., 1:] / LOG_STDS) ** 2).sum(axis=-1) / 2
    scores -= np.repeat(_LEAST_OCCAM_COSTS, [2, 1])[:, None]
    for _ in range(_TRIALS):
        kind, best = np.unravel_index(scores.argmax(), scores.shape)
        yield float(scores[kind, best]), _with_line(fit, "gaussian", (*QUBITS, BOTH)[kind], lines[kind, best])
        margin = fit.likelihood.typical_resolution
        scores[:, (high > low[best] - margin) & (low < high[best] + margin)] = -np.inf


def _pruned(fit: Fit) -> tuple[Fit, tuple[float, ...]]:
    """Put each line on the qubits that it suits best, and drop those that are needless."""
    for index, line in enumerate(fit.noise.lines):
        values = _line_values(noise_of(fit), index)
        if line.channel == BOTH:
            channel, values = QUBITS[int(values[3] < 0)], values[:3] + np.array([0, 0, abs(values[3])])
        else:
            sign = 1 - 2 * QUBITS.index(line.channel)
            channel, values = BOTH, values + np.array([0, 0, -1, sign, 0, 0])
        other = _with_line(fit, line.shape, channel, values, index).solve(rounds=2)
        fit = other if other.evidence > fit.evidence else fit
    while fit.noise.lines:
        fewer = (fit.noise.without_lines([index]) for index in range(len(fit.noise.lines)))
        reduced = [fit.with_noise(each).solve(rounds=2) for each in fewer]
        support = [fit.evidence - other.evidence for other in reduced]
        if min(support) > SUSPECTED:
            return fit, tuple(support)
        fit = reduced[int(np.argmin(support))].refreshed()
    return fit, ()
