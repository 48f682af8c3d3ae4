"""Samples of B(t) under the fitted noise."""

import numpy as np
from scipy import fft

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.results.exports.parts import NoiseParts, Telegraph
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import FWHM_PER_SIGMA

_MOST_VALUES, _BLOCK = 1 << 27, 1 << 21
# A Fourier series of this many times the duration draws the noise, but for so many of its lowest terms.
_PERIODS, _SLOW_TERMS, _SLOW_SINES = 4, 8, 64
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
# Up to this σ·T, the nodes follow a line's correlation to 1%.
_MOST_PHASE = 3.5


def noise_traces(model: NoiseModel, step: float, steps: int, count: int, seed: int) -> np.ndarray:
    """B in rad/s at the middle of each step, shape (count, steps). It holds nothing above π/step."""
    if steps < 2 or count * steps > _MOST_VALUES:
        raise InputError(
            f"Traces must have 2 steps or more, and at most {_MOST_VALUES:,} values in all, but {count:,} of "
            f"{steps:,} steps are asked for."
        )
    parts, random, times = NoiseParts.of(model), np.random.default_rng(seed), step * (np.arange(steps) + 0.5)
    omega, variances, of_series = _spectral_terms(parts, model, step, steps)
    waves = np.sqrt(np.tile(variances, 2))[:, None] * np.vstack(
        [f(np.outer(omega, times)) for f in (np.cos, np.sin)]
    )
    traces = np.empty((count, steps), np.float32)
    for block in np.array_split(traces, min(1 + _PERIODS * traces.size // _BLOCK, count)):
        draws = random.standard_normal((len(block), len(of_series), 2), np.float32).view(np.complex64)[..., 0]
        series = fft.irfft(draws * np.sqrt(of_series, dtype=np.float32) / 2, _PERIODS * steps, norm="forward")
        block[:] = series[:, :steps] + random.standard_normal((len(block), len(waves))) @ waves
        for amplitude, frequency, phase in (tone for tone in parts.tones if tone.omega * step < np.pi):
            start = random.uniform(0, 2 * np.pi, (len(block), 1)) if phase is None else phase
            block += amplitude * np.cos(frequency * times + start)
        for telegraph in parts.telegraphs:
            block += _jumps(telegraph, step, block.shape, random)
    return traces


def _spectral_terms(
    parts: NoiseParts, model: NoiseModel, step: float, steps: int
) -> tuple[Floats, Floats, Floats]:
    """The frequencies and variances of single sines, and the variance of each term of the series."""
    noise, spacing = parts.gaussian, 2 * np.pi / (_PERIODS * steps * step)
    omega, variances = [np.zeros(1)], [np.array([noise.static("static_variance")])]
    narrow = []
    for index, line in enumerate(noise.lines):
        center, fwhm, weight = noise.line(index)
        if line.shape == "gaussian" and fwhm / FWHM_PER_SIGMA * steps * step < _MOST_PHASE:
            narrow.append(line)
            omega.append(center + fwhm / FWHM_PER_SIGMA * _NODES)
            variances.append(weight / np.pi * _NODE_WEIGHTS / _NODE_WEIGHTS.sum() * (center * step < np.pi))
    smooth, first = noise.without(narrow), (_SLOW_TERMS - 0.5) * spacing
    # The fit holds all that is slower than its own first bin as that bin's mean, and so must these.
    lowest = min(model.bins.edges[1], first / 2)
    slow = FrequencyBins(np.append(0, np.geomspace(lowest, first, _SLOW_SINES)), spacing, first)
    edges = first + spacing * np.arange(max(_PERIODS * steps // 2 - _SLOW_TERMS, 1) + 1)
    fast = FrequencyBins(edges, spacing, edges[-1])
    of_slow, of_fast = (smooth.on_bins(bins)[0] * bins.widths / np.pi for bins in (slow, fast))
    omega.append(slow.centres)
    return (
        np.concatenate(omega),
        np.concatenate([*variances, of_slow]),
        np.append(np.zeros(_SLOW_TERMS), of_fast),
    )


def _jumps(telegraph: Telegraph, step: float, shape: tuple[int, ...], random: np.random.Generator) -> Floats:
    """At its rate the fluctuator draws its level anew."""
    x = telegraph.rate * step
    renewed = np.maximum.accumulate((random.random(shape) > np.exp(-x)) * np.arange(shape[1]), axis=1)
    is_up = np.take_along_axis(random.random(shape), renewed, axis=1) < telegraph.upper
    # One that jumps within a step is scaled so that its slow spectrum stays right.
    return 2 * telegraph.amplitude * np.sqrt(np.tanh(x / 2) / (x / 2)) * (is_up - telegraph.upper)
