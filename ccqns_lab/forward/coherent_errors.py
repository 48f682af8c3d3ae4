"""What π trains leave of a state along y under static detunings and amplitude errors alone, exactly.

Such errors mostly cancel. But where a detuning turns the qubit by π between two pulses, they add up.
A unitary [[a, −b*], [b, a*]] is held as the pair (a, b).
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ccqns_lab.control.ladder import XY8_PHASES
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.decays import DecayPoint

Unitary = tuple[Complexes, Complexes]

_STEPS = 16


def survival(points: Sequence[DecayPoint], detunings: Floats, gains: Floats) -> Floats:
    """The mean of ⟨y⟩ over these pairs of a detuning in rad/s and a gain of the drive. 1 without π pulses."""
    left, families = np.ones(len(points)), dict[tuple[float, float, bool], list[int]]()
    for index, point in enumerate(points):
        if point.flips:
            key = point.pulse_width, getattr(point, "pitch", 0.0), point.kind == "xy8"
            families.setdefault(key, []).append(index)
    for (width, pitch, is_xy), rows in families.items():
        counts, totals = np.array([(points[row].flips, points[row].total) for row in rows]).T[..., None]
        a, b = flip = _pulse(detunings * width, gains)
        if pitch:
            wait = _wait(detunings * (pitch - width))
            flip = _then(flip, wait, (a, -b), wait, flip)
        half = _wait(detunings * (totals / counts - width - 2 * pitch) / 2)
        a, b = cycle = _then(half, flip, half)
        if is_xy:
            cycle, counts = _then(*((a, b * np.exp(-1j * phase)) for phase in XY8_PHASES)), counts / 8
        angle, (a, b) = np.arccos(cycle[0].real.clip(-1, 1)), cycle
        # N cycles turn by 2N times that angle, about an axis whose part across y is known from one.
        across = (a.imag**2 + b.imag**2) / (np.sin(angle) ** 2 + 1e-300)
        left[rows] = 1 - 2 * (across.clip(max=1) * np.sin(counts * angle) ** 2).mean(axis=1)
    return left


def turn_errors(width: float, spacing: float, detunings: Floats) -> Floats:
    """The share by which each detuning makes π pulses in a row turn too far, as an amplitude error would."""
    half = _wait(detunings * (spacing - width) / 2)
    return 2 / np.pi * np.arccos(_then(half, _pulse(detunings * width, np.ones(1)), half)[0].real) - 1


def _pulse(precession: Floats, gains: Floats) -> Unitary:
    """A cosine π pulse about y, during which the detuning alone would turn the qubit by `precession`."""
    edges = np.linspace(0, 2 * np.pi, _STEPS + 1)
    about_y, about_z = np.diff(edges - np.sin(edges))[:, None] / 4 * gains, precession / (2 * _STEPS)
    angles = np.hypot(about_y, about_z)
    sinc = np.sinc(angles / np.pi)
    return _then(*zip(np.cos(angles) - 1j * about_z * sinc, about_y * sinc + 0j, strict=True))


def _wait(precession: Floats) -> Unitary:
    return np.exp(-0.5j * precession), np.zeros(precession.shape, complex)


def _then(*steps: Unitary) -> Unitary:
    """The first step acts first."""
    return reduce(lambda u, v: (v[0] * u[0] - v[1].conj() * u[1], v[1] * u[0] + v[0].conj() * u[1]), steps)
