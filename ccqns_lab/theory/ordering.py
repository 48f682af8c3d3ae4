"""Time-ordered spectra of any order k, from a correlation function or from an unordered spectrum.

S̃(ω_1 … ω_{k−1}) is the transform of a cumulant over t_1 > … > t_k = 0, with e^{−iΣω_j t_j}. In the lags
τ_j = t_j − t_{j+1} that phase is e^{−iΣΩ_j τ_j}, where Ω_j = ω_1 + … + ω_j, so each lag is ordered alone.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.scalars import takes_numbers

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_RADIANS_PER_PANEL = 4.0


@takes_numbers("panels")
def ordered_from_correlation(
    correlation: Callable[..., ArrayLike], omega: ArrayLike, *, max_lag: float, panels: int = 40
) -> Complexes:
    """The time-ordered spectrum of order k, from a cumulant C such as ⟨B(τ)B(0) ± B(0)B(τ)⟩.

    S̃(ω_1 … ω_{k−1}) = ∫₀^∞ C(τ_1 … τ_{k−1}) e^{−iΣΩ_j τ_j} d^{k−1}τ, with the lags τ_j = t_j − t_{j+1} and
    Ω_j = ω_1 + … + ω_j.

    Args:
        correlation: C in (rad/s)^k, a function of the k − 1 lags τ_j ≥ 0 in seconds, which broadcasts over
            arrays.
        omega: In rad/s. Shape (n,) at second order, or (n, k − 1).
        max_lag: In seconds. Past this lag the cumulant is taken to vanish.
        panels: The fewest pieces that each lag is cut into. The cumulant must be smooth on each.

    Returns:
        S̃ in 1/s, complex, shape (n,).

    Examples:
        C = A·e^{−γτ} gives A/(γ + iω), which is (1 − i)·A/2γ at ω = γ:

        >>> ordered = ordered_from_correlation(lambda lag: 1e9 * np.exp(-1e6 * lag), [1e6], max_lag=20e-6)
        >>> print(f"{ordered[0]:.1f}")
        500.0-500.0j
    """
    sums = _partial_sums(omega, max_lag=max_lag, panels=panels)
    panels = max(panels, math.ceil(np.abs(sums).max(initial=0) * max_lag / _RADIANS_PER_PANEL))
    width = max_lag / panels
    _require_room(panels * len(_NODES), sums.shape[1])
    lags = width * (np.arange(panels)[:, None] + (1 + _NODES) / 2).ravel()
    weights = np.tile(_WEIGHTS * width / 2, panels)
    values = _on_grid(correlation, np.ix_(*[lags] * sums.shape[1]))
    return np.array([_integrate(values, weights * np.exp(-1j * np.outer(point, lags))) for point in sums])


@takes_numbers("nodes")
def ordered_from_spectrum(
    spectrum: Callable[..., ArrayLike], omega: ArrayLike, *, scale: float, nodes: int = 300
) -> Complexes:
    """The time-ordered spectrum S̃ of order k, from the unordered spectrum S of the same cumulant.

    S is convolved with (πδ(ν) − iP(1/ν))/2π along each Ω_j = ω_1 + … + ω_j. At second order
    S̃ = S/2 − (i/2π) P∫ S(ν)/(ω − ν) dν. For S̃⁽⁺⁾ of classical noise, S is twice the two-sided PSD of B.

    Args:
        spectrum: S in 1/s, a function of ω_1 … ω_{k−1} in rad/s, which broadcasts over arrays.
        omega: In rad/s. Shape (n,) at second order, or (n, k − 1).
        scale: The width in rad/s of the band in which the spectrum has structure.
        nodes: The samples on each side of ω. Features narrower than about 5·scale/nodes need more.

    Returns:
        S̃ in 1/s, complex, shape (n,).

    Examples:
        The Lorentzian S = 2L/(1 + ω²/γ²) gives L/(1 + iω/γ), which is (1 − i)·L/2 at ω = γ:

        >>> ordered = ordered_from_spectrum(lambda omega: 2000 / (1 + (omega / 1e6) ** 2), [1e6], scale=1e6)
        >>> print(f"{ordered[0]:.1f}")
        500.0-500.0j
    """
    sums = _partial_sums(omega, scale=scale, nodes=nodes)
    _require_room(2 * nodes + 1, sums.shape[1])
    angles = (np.arange(nodes) + 0.5) * np.pi / (2 * nodes)
    offsets, across = scale * np.tan(angles), 1j / (2 * nodes * np.sin(2 * angles))
    offsets, weights = np.concatenate([[0], offsets, -offsets]), np.concatenate([[0.5], across, -across])
    ordered = []
    for point in sums:
        shifted = np.ix_(*(point[:, None] + offsets))
        arguments = [now - before for now, before in zip(shifted, (0, *shifted), strict=False)]
        ordered.append(_integrate(_on_grid(spectrum, arguments), [weights] * len(point)))
    return np.array(ordered)


def _partial_sums(omega: ArrayLike, **positive: float) -> Floats:
    for name, value in positive.items():
        if not (math.isfinite(value) and value > 0):
            raise InputError(f"{name} must be positive and finite, but is {value:g}.")
    points = np.asarray(omega, dtype=float)
    if points.ndim > 2 or not np.isfinite(points).all():
        raise InputError(f"omega must be finite, of shape (n,) or (n, k − 1), but has shape {points.shape}.")
    return np.cumsum(points if points.ndim == 2 else points.reshape(-1, 1), axis=1)


def _require_room(per_axis: int, axes: int) -> None:
    caps.require_at_most("The number of quadrature points", per_axis**axes, caps.QUADRATURE_POINTS)


def _on_grid(function: Callable[..., ArrayLike], arguments: Iterable[Floats]) -> np.ndarray:
    return np.broadcast_arrays(function(*arguments), *arguments)[0]


def _integrate(values: np.ndarray, weights: Iterable[Complexes]) -> complex:
    for along in weights:
        values = np.tensordot(along, values, 1)
    return complex(values)
