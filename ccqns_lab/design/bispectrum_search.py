"""What a bispectrum design minimises, with its analytic gradient.

With u = e^{iφ} = y_z − i·y_x, a long train gives I_{x,z} − i·I_{z,x} ∝ ∫u(t1) Re[u(t2) u*(t3)] C(t1, t2, t3).
Since |u| = 1, adding any function of ω1 alone to S̃_xzz changes no signal but through ω1 = 0, where it
acts as a detuning. Smooth sequences are blind along these directions. The way out is to park part of the
filter far above the band, where the bispectrum is small, and the objective finds that by itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import fft

from ccqns_lab.control.bounds import broken_limit, in_mhz, narrowest_samples
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.forward.bispectrum import Grid
from ccqns_lab.spectra.cumulants import LagBasis, broad_covariance, root_of

# The signal of a static filter under a typical bispectrum, over the shot noise.
_SIGNAL_TO_NOISE = 12.0
# Next to the smooth prior, each comb point may vary by this on its own, which keeps G well conditioned.
_ROUGHNESS = 0.1
_DETUNING = 30.0
_ZZZ_WEIGHT = 1.3

Symmetry = Literal["mirrored", "anti-mirrored"]

_PULSES_PER_HARMONIC, _FEWEST_PER_HARMONIC = 12, 3


class Objective:
    """The logarithm of the expected squared error of both projections, under a broad prior on the cumulant.

    The unknowns are the prior's smooth modes, a rough part at each comb point, and the detuning.
    """

    def __init__(self, harmonics: int, samples: int) -> None:
        grid = Grid(1.0, harmonics)
        basis = LagBasis.around(grid.top, 12 + 4 * harmonics)
        root = root_of(broad_covariance(basis, 2 / grid.top))[:, : 2 + 2 * harmonics]

        def modes(omega: Floats) -> Complexes:
            return root.T @ basis.spectrum(omega)

        zzz, xzz = grid.split(grid.readout(modes, modes))
        zzz_points, xzz_points = (len(domain.points) for domain in grid.domains)
        gain = np.sqrt(xzz_points) / np.linalg.norm(xzz)
        rough = _ROUGHNESS * np.eye(len(xzz), len(xzz) + 1)
        targets = np.vstack(
            [
                np.hstack([gain * xzz, rough]) / np.sqrt(xzz_points),
                np.pad(gain * zzz, ((0, 0), (0, rough.shape[1]))) * _ZZZ_WEIGHT / np.sqrt(zzz_points),
            ]
        )
        self._targets = targets
        self._modes = (np.sqrt(gain) * modes(fft.fftfreq(samples, 1 / samples))).astype(np.complex64)
        times = (np.arange(samples) + 0.5) / samples
        self._to_band = np.exp(2j * np.pi * np.outer(times, np.arange(1 - harmonics, harmonics))) / samples
        self._pick = np.eye(2 * harmonics - 1)[grid.domains[1].lattice.T + harmonics - 1]
        self._expansion = _ROUGHNESS * grid.domains[1].expansion

    def __call__(self, phi: Floats) -> tuple[float, Floats]:
        """The value and its gradient, for φ sampled evenly over each cycle, shape (sequences, samples)."""
        count, samples = phi.shape
        u, modes = np.exp(1j * phi).astype(np.complex64)[:, None], self._modes
        transform = fft.fft(u)
        later, earlier = fft.ifft(transform * modes.conj()), fft.ifft(transform * modes)
        pairs = (u * earlier.conj()).real.astype(np.complex64)
        smooth = (later @ pairs.transpose(0, 2, 1)).reshape(count, -1) / samples
        # Filters at the three arguments of each comb point, shape (3, sequences, points).
        z, x = (part @ self._to_band @ self._pick.transpose(0, 2, 1) for part in (np.cos(phi), -np.sin(phi)))
        single, double = z[0] - 1j * x[0], z[1] * z[2] + x[1] * x[2]
        signals = np.hstack([smooth, single * double @ self._expansion, _DETUNING * u.mean(axis=2)])

        value, pull = self._expected_error(signals)
        by_smooth = (pull[:, : smooth.shape[1]] / samples).astype(np.complex64).reshape(count, len(modes), -1)
        by_pairs = (by_smooth.transpose(0, 2, 1) @ later).real
        back = fft.ifft(by_smooth @ pairs) * modes.conj() + fft.ifft(by_pairs * u.conj()) * modes
        by_u = (by_pairs * earlier.conj()).sum(axis=1) + fft.fft(back.sum(axis=1))
        by_u = by_u + _DETUNING * pull[:, -1:] / samples
        by_point = pull[:, smooth.shape[1] : -1] @ self._expansion.T
        by_z, by_x = (
            (by_point * np.stack(factors) @ self._pick).sum(axis=0) @ self._to_band.T
            for factors in (
                (double, single * z[2], single * z[1]),
                (-1j * double, single * x[2], single * x[1]),
            )
        )
        return value, (1j * by_u * u[:, 0] - np.sin(phi) * by_z - np.cos(phi) * by_x).real

    def _expected_error(self, signals: Complexes) -> tuple[float, Complexes]:
        """The value, and W such that it changes by Re Σ W·d(signals)."""
        design = _SIGNAL_TO_NOISE * np.vstack([signals.real, signals.imag])
        carried = np.linalg.solve(np.eye(design.shape[1]) + design.T @ design, self._targets.T)
        error = float(np.sum(carried * self._targets.T))
        real, imaginary = np.split(-2 * _SIGNAL_TO_NOISE / error * design @ carried @ carried.T, 2)
        return float(np.log(error)), real - 1j * imaginary


def symmetrise(angles: Floats, symmetry: Symmetry) -> Floats:
    """Project angles at the pulses' edges, along the last axis, on a family with no net area.

    Mirrored pulses, f(τ − t) = f(t), make φ − φ_R odd about the midpoint: at φ_R = 0 F_z is real and F_x
    imaginary, and at π/2 the reverse. Anti-mirrored pulses make φ even, and both filters real.
    The projection is orthogonal, so it serves gradients too.
    """
    if symmetry == "anti-mirrored":
        return (angles + angles[..., ::-1]) / 2
    odd = (angles - angles[..., ::-1]) / 2
    odd[..., [0, -1]] = 0
    return odd + angles.mean(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Slots:
    """The places of the pulses in a cycle, symmetric about its midpoint.

    Attributes:
        max_area: The largest area of a pulse.
        binding: The limit that narrows the modulation most, if one does.
    """

    cycle: float
    starts: Floats
    widths: Floats
    max_area: float
    limits: DriveLimits
    binding: str | None

    @classmethod
    def within(cls, cycle: float, harmonics: int, limits: DriveLimits) -> Slots:
        """Slots that reach well past harmonic `harmonics` − 1, as far as the limits allow."""
        samples, wanted = int(cycle / limits.grid + 1e-6), _PULSES_PER_HARMONIC * harmonics
        narrowest, rabi = narrowest_samples(limits), limits.max_rabi or np.inf
        # Pulses that overlap by half can be twice as wide, and need half the peak drive.
        overlap = 2 if samples // narrowest < wanted or rabi < 2 * np.pi * wanted / cycle else 1
        room = {
            "min_width": samples // -(-narrowest // overlap) - overlap + 1,
            "max_pulses": limits.max_pulses or wanted,
        }
        binding: str | None = min(room, key=room.__getitem__)
        steps = (min(wanted, *room.values()) + overlap - 1) // 2
        count, fewest = 2 * steps - overlap + 1, _FEWEST_PER_HARMONIC * harmonics
        if count < fewest:
            raise InputError(
                f"The bispectrum up to harmonic {harmonics - 1} needs {fewest} pulses in a cycle of "
                f"{cycle * 1e9:g} ns, but the limit {binding} leaves room for {max(count, 0)}."
            )
        if rabi < (top := 2 * np.pi * (harmonics - 1) / cycle):
            raise InputError(
                f"The bispectrum up to harmonic {harmonics - 1} needs a Rabi rate above "
                f"{in_mhz(top)}, but the limit max_rabi is {in_mhz(rabi)}."
            )
        half = np.floor(np.linspace(0, samples // 2, steps + 1) + 1e-6)
        edges = np.append(half, 2 * half[-1] - half[-2::-1]) * limits.grid
        widths = edges[overlap:] - edges[:-overlap]
        max_area = min(np.pi, rabi * widths.min() / 2)
        if count >= wanted - 1:
            binding = "max_rabi" if max_area < np.pi else None
        return cls(cycle, edges[:-overlap], widths, max_area, limits, binding)

    def angle_matrix(self, samples: int) -> Floats:
        """Takes the angles at the pulses' edges to φ at the centres of even bins. Shape (edges, samples)."""
        times = (np.arange(samples) + 0.5) * self.cycle / samples
        steps = [
            PulseSequence("slot", self.cycle, 1, (Pulse(start, 1.0, width),)).drive_area(times).imag
            for start, width in zip(self.starts, self.widths, strict=True)
        ]
        return -np.diff([np.ones(samples), *steps, np.zeros(samples)], axis=0)

    def sequence(self, name: str, angles: Floats, repetitions: int) -> PulseSequence:
        """The train with these angles at the pulses' edges, its modulation shrunk if it passes a limit."""
        areas = np.diff(angles)
        even = np.full_like(areas, areas.mean())
        # A half turn of φ_R only flips the sign of the coupling.
        bare = PulseSequence(name, self.cycle, repetitions, (), (angles[0] + np.pi / 2) % np.pi - np.pi / 2)
        for share in 0.99 ** np.arange(500):
            played = even + share * (areas - even)
            if np.abs(played).max() <= self.max_area:
                train = replace(bare, pulses=tuple(map(Pulse, self.starts, played, self.widths)))
                if not broken_limit(train, self.limits):
                    return train
        raise InputError(
            f"The limit {self.binding} must leave room for a full turn in one cycle, but does not."
        )
