"""What a bispectrum design minimises, with its analytic gradient.

With u = e^{iφ} = y_z − i·y_x, a long train gives I_{x,z} − i·I_{z,x} ∝ ∫u(t1) Re[u(t2) u*(t3)] C(t1, t2, t3).
Since |u| = 1, adding any function of ω1 alone to S̃_xzz changes no signal but through ω1 = 0, where it
acts as a detuning. Smooth sequences are blind along these directions. The way out is to park part of the
filter far above the band, where the bispectrum is small, and the objective finds that by itself.
"""

import numpy as np
from scipy import fft

from ccqns_lab.arrays import Complexes, Floats
from ccqns_lab.bispectrum.projections import Grid
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.priors import broad_covariance, root_of

# The signal of a static filter under a typical bispectrum, over the shot noise.
_SIGNAL_TO_NOISE = 12.0
# Next to the smooth prior, each comb point may vary by this on its own, which keeps G well conditioned.
_ROUGHNESS = 0.1
_DETUNING = 30.0
_ZZZ_WEIGHT = 1.3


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
        zzz_points, xzz_points = (len(each.points) for each in grid.domains)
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
