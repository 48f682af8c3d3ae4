"""Kramers–Kronig for S̃_xzz, one axis at a time.

At fixed ω3, S̃_xzz is the transform of a causal function of t1 − t2. So along ω2,
Im = +(1/π) P∫ Re(ν)/(ω2 − ν) dν. A line of the comb has few points and long tails, so its real part is
interpolated by smooth causal functions, whose imaginary part is known, and whose spread joins the error.
"""

from dataclasses import dataclass

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Spectrum
from ccqns_lab.estimators.cumulant_comb import CombEstimate
from ccqns_lab.forward.bispectrum import Grid
from ccqns_lab.spectra.cumulants import LagBasis, broad_covariance

THRESHOLD = 3.0
"""The score χ from which an interval is flagged."""

# What counts as smooth: cumulants that decay at about this rate, in ω_h.
_SMOOTH_RATE = 3.0


@dataclass(frozen=True, eq=False)
class Slice:
    """The comb points with one k3, by rising k2.

    Attributes:
        predicted: Im S̃_xzz as the real part implies it.
        residual: Δ, the measured Im S̃_xzz less `predicted`.
        scale: The standard error of Δ.
    """

    third: int
    second: np.ndarray
    predicted: Floats
    predicted_stderr: Floats
    residual: Floats
    scale: Floats

    @property
    def scores(self) -> Floats:
        """χ of each interval: the smaller |Δ|/scale of its ends if Δ changes sign, and otherwise 0."""
        eta = self.residual / self.scale
        scores = np.minimum(np.abs(eta[:-1]), np.abs(eta[1:])) * (eta[:-1] * eta[1:] < 0)
        if self.third == 0:
            # Δ is odd here, so it also flips across the origin. That counts unless another flip explains it.
            below = len(eta) // 2 - 1
            scores[below : below + 2] = abs(eta[below]) * (scores[:below][-1:] <= THRESHOLD).all()
        return scores


def slices(grid: Grid, comb: CombEstimate, explained: Floats | float = 0.0) -> list[Slice]:
    """The test along each k3 ≥ 0, the rest being conjugates. `explained` is taken off the unknowns."""
    domain, own = grid.domains[1], slice(grid.domains[0].size, None)
    values, covariance = (comb.values - explained)[own], comb.covariance[own, own]
    basis = LagBasis.around(1.0, 16 + 4 * grid.harmonics)
    smooth = broad_covariance(basis, _SMOOTH_RATE, (grid.harmonics - 1) / 3)
    found = []
    for third in range(grid.harmonics):
        members = np.flatnonzero(domain.lattice[:, 2] == third)[::-1]
        real, imaginary = domain.expansion[members].real, domain.expansion[members].imag
        shapes = basis.spectrum(domain.lattice[members, 0])
        prior = shapes.T @ smooth @ shapes.conj()
        noise = real @ covariance @ real.T
        prior *= (np.sum((real @ values) ** 2) + np.trace(noise)) / np.trace(prior.real)
        weights = prior.imag @ np.linalg.pinv(prior.real + noise, hermitian=True)
        unknown = np.diag(prior.real - 2 * weights @ prior.imag.T + weights @ prior.real @ weights.T)
        rows = weights @ real, imaginary - weights @ real
        errors = [np.sqrt(np.einsum("ij,jk,ik->i", row, covariance, row) + unknown) for row in rows]
        found.append(
            Slice(third, domain.lattice[members, 1], rows[0] @ values, errors[0], rows[1] @ values, errors[1])
        )
    return found


def inferred_spectrum(grid: Grid, lines: list[Slice]) -> Spectrum:
    """Im S̃_xzz from the real part, on the domain. Each point is read from its longer slice."""
    domain, read = grid.domains[1], []
    for first, second in domain.points:
        third, second = sorted((second, -first - second), key=abs)
        line, sign = lines[abs(third)], -1 if third < 0 else 1
        place = sign * second - line.second[0]
        read.append((sign * line.predicted[place], line.predicted_stderr[place]))
    value, stderr = np.transpose(read) * ~domain.real
    return Spectrum("im_s_xzz", "kk", grid.omega(domain), value, stderr)
