"""Noise that runs on from shot to shot, for timed Ramsey shots.

A path is a sum of bands, each of overlapping stretches with their own seeds. So it can be read at any times,
in any order, and a resumed run finds it where it left off.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from ccqns_lab.core.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.noise.channel import quadrature, total_density
from ccqns_sim.noise.gaussian import White
from ccqns_sim.noise.markov import Lorentzian, NonGaussian, SquaredOU, Telegraph
from ccqns_sim.noise.source import Source
from ccqns_sim.noise.tone import Tone

# A band spans this factor, and its stretches hold this many cycles of its lowest frequency.
_RATIO, _CYCLES, _SAMPLES = 4, 128, 1 << 13
_LOWEST_BAND = -9  # 4 µHz. Slower noise is quasi-static.
_JUMPS_PER_STRETCH = 64
_DRIFT_POINTS = 33


def only_dephases(device: Device) -> bool:
    """Whether free evolution does no more than turn the qubit about z, and relax it."""
    along_z = all(each.axis[:2] == (0, 0) for each in device.noise)
    return along_z and not (device.bath or device.bath_qubit or device.transmon)


def ramsey_exponent(sources: list[Source], wait: float, above: float = 0.0) -> float:
    """−log of the coherence that Gaussian noise on z leaves, from the angular frequency `above` up."""
    grid = np.union1d(np.geomspace(1e-12, 1e4, 400), np.linspace(0, 200, 400)) / wait
    total = 0.0
    for source in sources:
        if isinstance(source, White):
            below = quadrature([], np.linspace(0, above, 200)) if above else (np.zeros(0),) * 2
            part = source.level_per_s * (np.pi * wait - below[1] @ _filter(below[0], wait))
        else:
            nodes, weights = quadrature([source], np.append(above, grid[grid > above]))
            part = weights @ (source.density(nodes) * _filter(nodes, wait))
        total += 2 / np.pi * source.axis[2] ** 2 * float(part)
    return total


def precession(
    device: Device, entropy: int, times: Floats, wait: float, period: float
) -> tuple[Floats, float]:
    """The angle 2∫B dt of waits that begin at these times, and the coherence that faster noise leaves.

    Noise that is faster than the shots follow each other is taken as Gaussian, and as new in each.
    """
    bands = max(math.ceil(-math.log(period, _RATIO)), _LOWEST_BAND + 1)
    cut, middles = math.tau * float(_RATIO) ** bands, times + wait / 2
    field, fast = np.zeros(len(times)), list[Source]()
    for index, source in enumerate(device.noise):
        seeded = partial(_generator, entropy, index)
        if isinstance(source, Tone):
            angle = math.tau * (source.frequency_hz * middles + seeded(0, 0).random())
            if source.phase_pi is not None:
                angle = np.full(len(times), math.pi * (source.frequency_hz * wait + source.phase_pi))
            own = source.amplitude_rad_per_s * np.sinc(source.frequency_hz * wait) * np.cos(angle)
        elif isinstance(source, Telegraph) and source.rate < cut:
            own = _jumps(source, seeded, middles)
        elif isinstance(source, SquaredOU) and source.rate < cut / 30:
            rate, variance = source.rate_per_s, source.variance_rad_per_s
            root = Lorentzian(level_per_s=2 * variance / rate, cutoff_hz=rate / math.tau)
            own = _gaussian(root, seeded, middles, 0.0, bands) ** 2 - variance
        else:
            own = _gaussian(source, seeded, middles, wait, bands)
            fast.append(source)
        field += source.axis[2] * own
    angle = (2 * field + _detuning(device, entropy, times)) * wait
    beat = np.cos(math.tau * wait * device.hyperfine.offsets_hz).mean() if device.hyperfine else 1.0
    return angle, float(beat) * math.exp(-ramsey_exponent(fast, wait, cut))


def gaussian_sources(device: Device) -> list[Source]:
    return [each for each in device.noise if not isinstance(each, NonGaussian | Tone)]


def _filter(omega: Floats, wait: float) -> Floats:
    return (wait * np.sinc(omega * wait / math.tau)) ** 2


def _generator(entropy: int, source: int, band: int, stretch: int) -> np.random.Generator:
    return np.random.default_rng([entropy, source, band - _LOWEST_BAND + 1, stretch % 2**63])


def _detuning(device: Device, entropy: int, times: Floats) -> Floats:
    if device.drift is None:
        return np.full(len(times), device.static_field[2])
    known = np.linspace(times[0], times[-1], _DRIFT_POINTS)
    states = (device.drifted(1e6 * each / device.drift.shot_period_us, entropy) for each in known)
    return np.interp(times, known, [state.static_field[2] for state in states])


def _gaussian(
    source: Source, seeded: Callable[[int, int], np.random.Generator], times: Floats, wait: float, bands: int
) -> Floats:
    def variances(edges: Floats) -> Floats:
        nodes, weights = quadrature([] if isinstance(source, White) else [source], edges)
        power = weights * total_density([source], nodes) * np.sinc(nodes * wait / math.tau) ** 2 / math.pi
        return np.bincount(edges.searchsorted(nodes) - 1, power, len(edges) - 1).astype(float)

    still = variances(np.array([0, math.tau * float(_RATIO) ** _LOWEST_BAND]))[0]
    path = np.full(len(times), math.sqrt(still) * seeded(_LOWEST_BAND - 1, 0).normal())
    for band in range(_LOWEST_BAND, bands):
        length, harmonics = _CYCLES / float(_RATIO) ** band, np.arange(_CYCLES, _RATIO * _CYCLES + 1)
        edges = np.clip(np.append(harmonics - 0.5, np.inf), harmonics[0], harmonics[-1]) * math.tau / length
        # Linear interpolation between the samples would lose a little at the top.
        amplitudes = np.sqrt(variances(edges)) / 2 / np.sinc(harmonics / _SAMPLES) ** 2
        halves = 2 * times / length
        for stretch in range(int(halves[0]) - 1, int(halves[-1]) + 1):
            inside = slice(*halves.searchsorted([stretch, stretch + 2]))
            if len(place := (halves[inside] - stretch) / 2):
                drawn = amplitudes * seeded(band, stretch).standard_normal(2 * len(harmonics)).view(complex)
                samples = fft.irfft(np.append(np.zeros(_CYCLES), drawn), _SAMPLES, norm="forward")
                # The squares of two overlapping windows add up to 1.
                path[inside] += np.sin(np.pi * place) * np.interp(
                    place * _SAMPLES, np.arange(_SAMPLES), samples
                )
    return path


def _jumps(source: Telegraph, seeded: Callable[[int, int], np.random.Generator], times: Floats) -> Floats:
    """At its summed rate the fluctuator forgets its state and draws a new one."""
    places, moments, states = times * source.rate / _JUMPS_PER_STRETCH, [], []
    for stretch in range(int(places[0]) - 1, int(places[-1]) + 1):
        random = seeded(0, stretch)
        moments.append(stretch + np.sort(random.random(random.poisson(_JUMPS_PER_STRETCH))))
        states.append(random.random(len(moments[-1])) < source.upper_probability)
    upper = np.concatenate(states)[np.concatenate(moments).searchsorted(places) - 1]
    return 2 * source.amplitude_rad_per_s * (upper - source.upper_probability)
