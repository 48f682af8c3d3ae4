"""A Markov embedding of the Gaussian dephasing: a few damped modes, as in the outlook of arXiv:2604.07682.

    H = σz·(b + Σ_k g_k(a_k + a_k†)) + Σ_k ω_k a_k†a_k,    L_k = √(2γ_k)·a_k,    L = √S_white·σz

From the vacuum, these give B the correlation ⟨b²⟩ + Σ_k g_k² exp(−γ_k|τ|) cos ω_k τ + S_white·δ(τ).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.forward.decays import DecayResponse
from ccqns_lab.results.exports.parts import NoiseParts
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import Noise

PULSE_COUNTS = (0, 1, 2, 4, 8, 16, 32, 64, 128, 256)
"""Of the CPMG trains whose coherence the modes are fitted to."""

_TOLERANCE, _MOST_MODES = 0.005, 10
_TIMES, _RATES_PER_DECADE = 32, 4
# Over the duration. A slower mode would need very many levels, and is nearly static.
_SLOWEST = 0.03
_DIP = np.array([-1, -0.5, 0, 0.5, 1])


class Mode(NamedTuple):
    """In rad/s. `levels` is the Fock space that is enough for any train within the duration."""

    coupling: float
    omega: float
    damping: float
    levels: int


@dataclass(frozen=True)
class Embedding:
    """`error` is the largest miss of the coherence, over the trains that it was fitted to."""

    modes: tuple[Mode, ...]
    white: float
    static_variance: float
    error: float


def markov_embedding(model: NoiseModel, duration: float) -> Embedding:
    """Each step drops the mode that is missed least, for as long as the coherence stays within 0.005."""
    noise, top = NoiseParts.of(model).gaussian, model.bins.top
    pulses, times = _trains(noise, duration, top)
    bins = (
        model.bins
        if duration * model.bins.resolution < 2 * np.pi
        else FrequencyBins.covering(2 * np.pi / duration, top)
    )
    wanted = DecayResponse(
        [DecayPoint(int(n), t, 1.0) for n, t in zip(pulses, times, strict=True)], bins
    ).coherence(noise)[0]
    rates = _rates(noise, duration, top)
    columns = np.column_stack(
        [2 * times, 2 * times**2 * (pulses == 0), *(_exponents(rate, pulses, times) for rate in rates)]
    )
    # Where nothing is left, the exponent need only be large.
    weights, exponents = np.maximum(wanted, 1e-9), -np.log(np.maximum(wanted, 1e-9))
    scales = np.linalg.norm(weights[:, None] * columns, axis=0) + 1e-300

    def fitted(used: np.ndarray) -> tuple[float, Floats]:
        variances = np.zeros(len(scales))
        design = weights[:, None] * columns[:, used] / scales[used]
        variances[used] = nnls(design, weights * exponents, maxiter=100 * len(used))[0] / scales[used]
        return float(np.abs(np.exp(-columns @ variances) - wanted).max()), variances

    error, variances = fitted(np.arange(len(scales)))
    allowed = max(_TOLERANCE, 1.2 * error)
    while (modes := np.flatnonzero(variances[2:]) + 2).size:
        trials = (fitted(np.append([0, 1], modes[modes != dropped])) for dropped in modes)
        best = min(trials, key=lambda trial: trial[0])
        if best[0] > allowed and len(modes) <= _MOST_MODES:
            break
        error, variances = best
    found = (_mode(variances[index], rates[index - 2], duration) for index in modes)
    return Embedding(tuple(found), float(variances[0]), float(variances[1]), error)


def _trains(noise: Noise, duration: float, top: float) -> tuple[np.ndarray, Floats]:
    """Times over three decades, and those about each line's dip."""
    usual = duration * np.append(
        np.geomspace(1e-3, 0.1, _TIMES // 2, endpoint=False), np.linspace(0.1, 1, _TIMES)
    )
    trains = [(count, time) for count in PULSE_COUNTS for time in usual]
    for center, _, _ in map(noise.line, range(len(noise.lines))):
        trains += [
            (count, np.pi * (harmonic * count + offset) / center)
            for count in PULSE_COUNTS[2:]
            for harmonic in (1, 3)
            for offset in _DIP
        ]
    pulses, times = np.array(
        [own for own in trains if np.pi * own[0] / top < own[1] <= duration * (1 + 1e-9)]
    ).T
    return pulses.astype(int), times


def _rates(noise: Noise, duration: float, top: float) -> list[complex]:
    """γ + iω of the modes to choose from."""
    slowest = _SLOWEST / duration
    count = 2 + int(_RATES_PER_DECADE * abs(math.log10(top / slowest)))
    rates = [complex(rate) for rate in np.geomspace(slowest, top, count)]
    # Modes off zero frequency give the spectrum its bumps.
    rates += [rate * (0.4 + 1j) for rate in np.geomspace(2 / duration, top, count // 2)]
    for center, fwhm, _ in map(noise.line, range(len(noise.lines))):
        rates += [
            complex(max(width * fwhm, slowest / 10), center + offset * fwhm)
            for width in (0.05, 0.15, 0.3, 0.5)
            for offset in (-0.6, -0.3, 0, 0.3, 0.6)
        ]
    return rates


def _exponents(rate: complex, pulses: np.ndarray, times: Floats) -> Floats:
    """4 Re ∫∫_{t1>t2} y(t1) y(t2) exp(−rate·(t1 − t2)) of CPMG, from the jumps of y."""
    exponents = np.empty(len(times))
    for count in np.unique(pulses):
        own, places = pulses == count, np.arange(count)
        x, signs = rate * times[own] / max(count, 1), (-1.0) ** places
        pairs = 1 + 2 * count - (-1) ** count * np.exp(-rate * times[own])
        pairs -= 4 * np.exp(-np.outer(x, places + 0.5)) @ signs
        pairs += 4 * np.exp(-np.outer(x, places[1:])) @ (signs * (count - places))[1:]
        exponents[own] = 4 * (times[own] / rate - pairs / rate**2).real
    return exponents


def _mode(variance: float, rate: complex, duration: float) -> Mode:
    # The qubit displaces the mode at the rate g, until the damping holds it.
    photons = variance * (-math.expm1(-rate.real * duration) / rate.real) ** 2
    return Mode(math.sqrt(variance), rate.imag, rate.real, math.ceil(photons + 4 * math.sqrt(photons) + 2))
