"""A qubit in the lab frame, driven by the real signal with its carrier. It shares no code with the drivers.

    H = ω_q·n + (α/2)·n(n − 1) + (1 − 2n) ⊗ B(t) + Ω·(I cos ωt − Q sin ωt)·(a + a†)

Level 0 is the ground state, and 1 − 2n is σz. Gaussian Markov noise is solved without sampling, in the
Hermite functions of each mode. benchmarks/hardware.py uses this too.
"""

from functools import reduce
from math import tau
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ccqns_drivers import VirtualInstrument

STEPS_PER_PERIOD = 16
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


class Environment(NamedTuple):
    """Its state as a vector: how it moves alone, B from the left and the right, its start and its trace."""

    generator: np.ndarray
    left: np.ndarray
    right: np.ndarray
    start: np.ndarray
    trace: np.ndarray


def lowering(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def classical(generator, field):
    first = np.eye(len(field))[0]
    return Environment(generator, field, field, first, first)


QUIET = classical(np.zeros((1, 1)), np.zeros((1, 1)))


def gaussian(*modes):
    """Each mode is (variance, rate, levels), and adds variance·exp(−rate·τ) to the correlation of B."""

    def on(index, operator):
        return reduce(np.kron, [operator if i == index else np.eye(m[2]) for i, m in enumerate(modes)])

    generator = sum(on(i, -rate * np.diag(np.arange(n))) for i, (_, rate, n) in enumerate(modes))
    field = sum(on(i, np.sqrt(v) * (lowering(n) + lowering(n).T)) for i, (v, _, n) in enumerate(modes))
    return classical(generator, field)


def squared(variance, rate, *, centred=True, levels=5):
    """B = β², less its mean if centred, where ⟨β(τ)β(0)⟩ = variance·exp(−rate·τ). Only even levels count."""
    beta = lowering(2 * levels + 1) + lowering(2 * levels + 1).T
    field = variance * ((beta @ beta)[:-1:2, :-1:2] - centred * np.eye(levels))
    return classical(-2 * rate * np.diag(np.arange(levels)), field)


def through_bath_qubit(noise, hertz, polarization):
    """The noise times σx + σz of a qubit with H = π·hertz·σz and ⟨σz⟩ = polarization."""
    one, energy = np.eye(2), np.pi * hertz * Z
    precession = -1j * (np.kron(energy, one) - np.kron(one, energy))
    return Environment(
        np.kron(noise.generator, np.eye(4)) + np.kron(np.eye(len(noise.start)), precession),
        np.kron(noise.left, np.kron(X + Z, one)),
        np.kron(noise.left, np.kron(one, X + Z)),
        np.kron(noise.start, (one + polarization * Z).ravel() / 2),
        np.kron(noise.trace, one.ravel()),
    )


class LabFrameQubit(NamedTuple):
    """`lo_hz` is a multiple of the sample rate, and the qubit lies `above_hz` above it."""

    rabi_hz: float
    environment: Environment = QUIET
    lo_hz: float = 5e9
    above_hz: float = 0.0
    levels: int = 2
    anharmonicity_hz: float = 0.0

    def unitaries(self, samples, dt):
        n = np.arange(self.levels)
        energies = tau * ((self.lo_hz + self.above_hz) * n + self.anharmonicity_hz * n * (n - 1) / 2)
        charges, basis = np.linalg.eigh(lowering(self.levels) + lowering(self.levels).T)
        step = 1 / self.lo_hz / STEPS_PER_PERIOD
        half = np.exp(-0.5j * energies * step)
        period = np.eye(self.levels)
        for phase in tau * (np.arange(STEPS_PER_PERIOD) + 0.5) / STEPS_PER_PERIOD:
            signal = samples.real * np.cos(phase) - samples.imag * np.sin(phase)
            kick = np.exp(-1j * tau * self.rabi_hz * step * signal[:, None] * charges)
            period = (half[:, None] * basis * kick[:, None]) @ (basis.T * half) @ period
        return np.linalg.matrix_power(period, round(self.lo_hz * dt))

    def populations(self, waveforms, dt):
        """Of each level after each waveform I + iQ, from the ground state."""
        longest = max(1, *map(len, waveforms))
        padded = np.array([np.pad(each, (longest - len(each), 0)) for each in waveforms], dtype=complex)
        values, which = np.unique(padded, return_inverse=True)
        u = self.unitaries(values, dt)
        drive = np.einsum("nac,nbd->nabcd", u, u.conj()).reshape(len(u), self.levels**2, -1)
        generator, left, right, start, trace = self.environment
        z = 1 - 2 * np.arange(self.levels)
        noise = np.array([expm(dt * (generator - 1j * (a * left - b * right))).T for a in z for b in z])
        state = np.zeros((len(padded), self.levels**2, len(start)), dtype=complex)
        state[:, 0] = start
        for indices in which.reshape(padded.shape).T:
            state = ((drive[indices] @ state).swapaxes(0, 1) @ noise).swapaxes(0, 1)
        return (state @ trace)[:, :: self.levels + 1].real


def waveform_qubit():
    """The virtual instrument's own qubit, which is never asked."""


class LabFrameInstrument(VirtualInstrument):
    """The virtual instrument, with the uploaded samples going straight to a lab-frame qubit."""

    def __init__(self, name, *, qubit):
        super().__init__(name, qubit={"factory": f"{__name__}.waveform_qubit", "separation": 20})
        self._physical, self._known = qubit, {}

    def upload(self, elements):
        samples, marker = (np.concatenate([np.tile(row[i], row.repeats) for row in elements]) for i in (0, 1))
        rises = np.flatnonzero(marker[1:] & ~marker[:-1]) + 1
        shots = [np.trim_zeros(each, "f") for each in np.split(samples, rises)[:-1]]
        if new := [each for each in shots if each.tobytes() not in self._known]:
            ground = self._physical.populations(new, 1 / self.sample_rate)[:, 0]
            self._known.update(zip((each.tobytes() for each in new), 1 - ground, strict=True))
        self._probabilities = [self._known[each.tobytes()] for each in shots]
