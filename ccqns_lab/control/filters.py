"""Filter functions F_a(ω) = ∫ y_a(t) e^{+iωt} dt."""

import finufft
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ccqns_lab.control.frame import cycle_rotations, rotation_y
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_RADIANS_PER_PANEL = 5.0
# Below this many terms the plain sum is faster than the non-uniform FFT.
_DIRECT = 20_000


def cycle_quadrature(sequence: PulseSequence, omega_max: float = 0.0) -> tuple[Floats, Floats]:
    """Times and weights that integrate y(t)·e^{iωt} over one cycle for |ω| ≤ omega_max."""
    knots = sequence.knots(2)
    lengths = np.diff(knots)
    rate = np.abs(sequence.drive(knots[:-1, None] + lengths[:, None] * [0.0, 0.5, 1.0])).max(axis=1)
    pieces = np.maximum(np.ceil((rate + omega_max) * lengths / _RADIANS_PER_PANEL), 1).astype(int)
    widths = np.repeat(lengths / pieces, pieces)
    centres = np.cumsum(widths) - widths / 2
    return (centres[:, None] + widths[:, None] / 2 * _NODES).ravel(), np.outer(widths / 2, _WEIGHTS).ravel()


def cycle_filter(sequence: PulseSequence, omega: ArrayLike) -> Complexes:
    """The filter functions of a sequence's first cycle.

    F_a(ω) = ∫₀^T y_a(t) e^{+iωt} dt, where T is the cycle time and y_a are the `control_functions`.

    Args:
        sequence: Its φ_R counts, and its repetitions do not.
        omega: In rad/s, of any shape and either sign.

    Returns:
        (F_x, F_y, F_z) in seconds, complex, shape (3, *omega.shape).

    Examples:
        Free evolution has F_z = (e^{iωT} − 1)/iω, which is 2iT/π at ω = π/T:

        >>> f_x, f_y, f_z = cycle_filter(PulseSequence("free", cycle=1e-6), np.pi / 1e-6)
        >>> print(f"{f_z.imag * 1e6:.4f} µs, and 2/π = {2 / np.pi:.4f}")
        0.6366 µs, and 2/π = 0.6366
    """
    omega = np.asarray(omega, dtype=float)
    turned = rotation_y(sequence.phi_r).T @ _bare_filter(sequence, omega.ravel())
    return turned.reshape(3, *omega.shape)


def train_filter(sequence: PulseSequence, omega: ArrayLike) -> Complexes:
    """The filter functions of a whole train of M cycles, each of length T.

    F_a(ω) = ∫₀^{MT} y_a(t) e^{+iωt} dt, where y_a are the `control_functions`. If a cycle leaves no net
    rotation, this is `cycle_filter` times the frequency comb Σ_{m<M} e^{imωT}.

    Args:
        sequence: Its cycle may leave any net rotation.
        omega: In rad/s, of any shape and either sign.

    Returns:
        (F_x, F_y, F_z) in seconds, complex, shape (3, *omega.shape).

    Examples:
        Under CPMG y_z is a square wave, so |F_z| is 2MT/π at its first harmonic and 0 at its second:

        >>> from ccqns_lab import standard_sequence
        >>> cpmg = standard_sequence("cpmg", cycle=1e-6, order=2, repetitions=10)
        >>> f_x, f_y, f_z = train_filter(cpmg, [cpmg.fundamental, 2 * cpmg.fundamental])
        >>> np.round(np.abs(f_z) * 1e6, 2).tolist()
        [6.37, 0.0]
    """
    omega = np.asarray(omega, dtype=float)
    bare = _bare_filter(sequence, omega.ravel())
    net = Rotation.from_matrix(cycle_rotations(sequence, sequence.cycle)[0]).as_rotvec()
    angle = float(np.linalg.norm(net))
    advance = omega.ravel() * sequence.cycle
    total = bare * geometric_sum(advance, sequence.repetitions)
    if angle > 1e-12:
        # Across the net rotation's axis, the two circular components see combs shifted by ∓ its angle.
        axis = net / angle
        across = bare - np.outer(axis, axis @ bare)
        total = np.outer(axis, axis @ total)
        for sign in (1, -1):
            circular = (across + sign * 1j * np.cross(axis, across, axis=0)) / 2
            total += circular * geometric_sum(advance + sign * angle, sequence.repetitions)
    return (rotation_y(sequence.phi_r).T @ total).reshape(3, *omega.shape)


def geometric_sum(advance: Floats, count: int | np.ndarray) -> Complexes:
    """Σ_{m<count} e^{i·m·advance}."""
    half = (advance - 2 * np.pi * np.round(advance / (2 * np.pi))) / 2
    ratio = np.divide(np.sin(count * half), np.sin(half), out=np.full_like(half, count), where=half != 0)
    return ratio * np.exp(1j * (count - 1) * half)


def _bare_filter(sequence: PulseSequence, omega: Floats) -> Complexes:
    """One cycle's filter at φ_R = 0, shape (3, n)."""
    if omega.size == 0:
        return np.zeros((3, 0), dtype=complex)
    low, high = omega.min(), omega.max()
    times, weights = cycle_quadrature(sequence, max(-low, high))
    weighted = cycle_rotations(sequence, times)[:, 2] * weights[:, None]
    centred = times - sequence.cycle / 2
    if omega.size * times.size < _DIRECT:
        values = weighted.T @ np.exp(1j * np.outer(centred, omega))
    else:
        strengths = np.ascontiguousarray(weighted.T, dtype=complex)
        values = finufft.nufft1d3(
            centred, strengths, np.ascontiguousarray(omega), eps=1e-12, isign=1, nthreads=1
        )
    return values * np.exp(0.5j * omega * sequence.cycle)
