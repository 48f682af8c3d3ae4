"""A qubit against its flux: the slope D of its frequency, its sweet spot, and the flux noise.

Under the two-sided spectrum A/|f| of the flux, an echo decays as exp(−Γ₀t − (Γt)²) with Γ = 2π|D|√(A ln 2).
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.fitting.solver import Block, Region, maximise
from ccqns_lab.spectra.priors import Prior

FEWEST_FLUXES = 5
_HIGHEST_DEGREE = 16
# A sweet spot may lie this share of the sweep beyond its ends.
_BEYOND = 0.1


class _Linear(NamedTuple):
    residual: Floats
    jacobian: Floats


class Arch:
    """A smooth function of the flux: the polynomial that best predicts each value from the others."""

    def __init__(self, flux: Floats, values: Floats) -> None:
        self._domain, trials = (flux.min(), flux.max()), []
        x = 2 * (flux - flux.min()) / np.ptp(flux) - 1
        for degree in range(1, min(len(flux) - 2, _HIGHEST_DEGREE) + 1):
            terms = chebvander(x, degree)
            inverse = np.linalg.pinv(terms)
            residual = values - terms @ (inverse @ values)
            left_out = residual / np.maximum(1 - np.einsum("ij,ji->i", terms, inverse), 1e-12)
            noise = np.sqrt(residual @ residual / (len(flux) - degree - 1))
            trials.append((left_out @ left_out, inverse @ values, noise * inverse))
        _, coefficients, self._root_covariance = min(trials, key=lambda trial: trial[0])
        self.at = Chebyshev(coefficients, self._domain)
        self.slope = self.at.deriv()

    def slope_error(self, flux: Floats) -> Floats:
        terms = [Chebyshev.basis(degree, self._domain).deriv()(flux) for degree in range(len(self.at.coef))]
        return np.linalg.norm(np.transpose(terms) @ self._root_covariance, axis=1)

    def turning_point(self, *, highest: bool = False) -> Estimate | None:
        """The one with the highest value, or with `highest` only a maximum. None if the sweep has none."""
        (low, high), roots = self._domain, self.slope.roots()
        roots = roots[np.isreal(roots)].real
        roots = roots[np.abs(roots - (low + high) / 2) < (0.5 + _BEYOND) * (high - low)]
        curvature = self.slope.deriv()(roots)
        errors = self.slope_error(roots) / np.abs(curvature)
        sound = (errors < _BEYOND * (high - low)) & ((curvature < 0) | (not highest))
        if not sound.any():
            return None
        inside = sound & (low <= roots) & (roots <= high)
        best = np.argmax(np.where(inside if inside.any() else sound, self.at(roots), -np.inf))
        return Estimate(float(roots[best]), float(errors[best]))


class FluxNoise(NamedTuple):
    """`amplitude` is √A in Φ₀. `times` are the fit's, and `misfit` is its χ² for each of them."""

    amplitude: Estimate
    times: Floats
    misfit: float


def flux_noise(slopes: Floats, times: Floats, stderr: Floats, relaxation: Floats) -> FluxNoise:
    """From the echo's 1/e times at slopes in Hz/Φ₀. Γ₀ is a constant plus half the `relaxation` rates."""
    unit, reach = float(np.median(times)), float(np.abs(slopes).max())
    weights, squares = times / stderr, (slopes / reach) ** 2

    def rates(at: Floats) -> tuple[Floats, Floats]:
        """`at` holds the constant, and Γ² at the steepest slope."""
        steady = at[0] + unit * relaxation / 2
        root = np.sqrt(steady**2 + 4 * at[1] * squares + 1e-18)
        return (steady + root) / 2 + 1e-9, root

    def evaluate(at: Floats) -> _Linear:
        rate, root = rates(at)
        jacobian = np.column_stack([1 / root, squares / root / rate])
        return _Linear(weights * np.log(unit / times / rate), weights[:, None] * jacobian)

    start = np.array([unit / times.max() / 2, (unit / times.min()) ** 2 / 2])
    region = Region(np.array([-unit * relaxation.min() / 2, 0.0]), np.full(2, np.inf), 2 * start)
    blocks = [Block(np.arange(2), Prior.independent(["rate", "flux"], start, 100 * start), 0)]
    best = maximise(evaluate, start, blocks, lambda _: region, rounds=1)
    square, error = best.values[1], np.sqrt(np.linalg.inv(best.hessian)[1, 1])
    scale = 1 / (unit * 2 * np.pi * reach * np.sqrt(np.log(2)))
    amplitude = Estimate(float(scale * square**0.5), float(scale * ((square + error) ** 0.5 - square**0.5)))
    return FluxNoise(amplitude, unit / rates(best.values)[0], best.chi2 / len(times))
