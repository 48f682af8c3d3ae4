"""The toggling frame: how the control turns the Bloch sphere, and the control functions y_a(t)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats

_STEPS_PER_HALF_TURN = 48


def rotation_y(angle: ArrayLike) -> Floats:
    """Bloch rotations about y, shape (..., 3, 3)."""
    cos, sin = np.cos(angle), np.sin(angle)
    matrix = np.zeros((*cos.shape, 3, 3))
    matrix[..., 0, 0] = matrix[..., 2, 2] = cos
    matrix[..., 0, 2], matrix[..., 2, 0], matrix[..., 1, 1] = sin, -sin, 1.0
    return matrix


def cycle_rotations(sequence: PulseSequence, times: ArrayLike, *, detuning: float = 0.0) -> Floats:
    """Bloch rotations made by the pulses from 0 to times within one cycle, shape (n, 3, 3), without φ_R.

    A `detuning` δ in rad/s adds δ·σz/2 to the control.
    """
    times = np.atleast_1d(np.asarray(times, dtype=float))
    if sequence.drives_y_only and detuning == 0:
        return rotation_y(sequence.drive_area(times).imag)
    half_turns = max((abs(pulse.area) / np.pi for pulse in sequence.pulses), default=1.0)
    grid = np.union1d(sequence.knots(int(_STEPS_PER_HALF_TURN * max(half_turns, 1.0))), times)
    products = np.concatenate([np.eye(3)[None], _magnus_steps(sequence, grid, detuning)])
    shift = 1
    while shift < len(products):
        products[shift:] = products[shift:] @ products[:-shift]
        shift *= 2
    return products[grid.searchsorted(times)]


def _magnus_steps(sequence: PulseSequence, grid: Floats, detuning: float) -> Floats:
    """The rotation over each step of the grid, to fourth order in the step."""
    step = np.diff(grid)
    area = np.diff(sequence.drive_area(grid))
    change = np.diff(sequence.drive(grid))
    mean = np.stack([area.real, area.imag, detuning * step], axis=-1)
    slope = np.stack([change.real * step, change.imag * step, np.zeros_like(step)], axis=-1)
    return Rotation.from_rotvec(mean + np.cross(slope, mean) / 12).as_matrix()


def cycle_starts(sequence: PulseSequence, *, detuning: float = 0.0) -> Floats:
    """The control rotation, φ_R included, after 0 … `repetitions` cycles, shape (repetitions + 1, 3, 3)."""
    one_cycle = Rotation.from_matrix(cycle_rotations(sequence, sequence.cycle, detuning=detuning)[0])
    counts = np.arange(sequence.repetitions + 1)[:, None]
    return Rotation.from_rotvec(counts * one_cycle.as_rotvec()).as_matrix() @ rotation_y(sequence.phi_r)


def ideal_rotation(sequence: PulseSequence, *, detuning: float = 0.0) -> Floats:
    """The 3×3 Bloch map of the whole train without noise, both φ_R rotations included."""
    return rotation_y(-sequence.phi_r) @ cycle_starts(sequence, detuning=detuning)[-1]


def is_periodic(sequence: PulseSequence, *, tolerance: float = 1e-3) -> bool:
    """Whether a cycle leaves no net rotation, so that y(t) repeats as the comb needs."""
    return bool(np.abs(cycle_rotations(sequence, sequence.cycle)[0] - np.eye(3)).max() < tolerance)


def control_functions(sequence: PulseSequence, times: ArrayLike) -> Floats:
    """The control functions y_a(t) of the toggling frame, in which H = Σ_a y_a(t) σ_a ⊗ B(t).

    U†(t) σz U(t) = Σ_a y_a(t) σ_a, where U is the control's propagator, R_y(φ_R) included. For y pulses,
    y_z = cos φ, y_x = −sin φ and y_y = 0, with φ(t) = φ_R + ∫₀^t f.

    Args:
        sequence: The train.
        times: In seconds from the start of the train, shape (n,). One outside it counts as the nearer end.

    Returns:
        (y_x, y_y, y_z), without unit, shape (3, n).

    Examples:
        Before, halfway through and after a π pulse, φ is 0, π/2 and π:

        >>> from ccqns_lab import Pulse
        >>> echo = PulseSequence("echo", 1e-6, pulses=(Pulse(490e-9, np.pi, 20e-9),))
        >>> y_x, y_y, y_z = control_functions(echo, [0, 500e-9, 1e-6])
        >>> [round(y) for y in y_x.tolist()], [round(y) for y in y_z.tolist()]
        ([0, -1, 0], [1, 0, -1])
    """
    times = np.atleast_1d(np.asarray(times, dtype=float))
    index = np.clip(times // sequence.cycle, 0, sequence.repetitions - 1).astype(int)
    within = cycle_rotations(sequence, np.clip(times - index * sequence.cycle, 0, sequence.cycle))
    return np.einsum("nb,nba->an", within[:, 2], cycle_starts(sequence)[index])
