"""The toggling frame: how the control turns the Bloch sphere, and the control functions y_a(t)."""

from collections.abc import Iterable
from functools import cached_property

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


class CycleFrames:
    """The Bloch rotations made by the pulses from 0 to some times within one cycle, without φ_R."""

    def __init__(self, sequence: PulseSequence, times: ArrayLike) -> None:
        self._sequence, self._times = sequence, np.atleast_1d(np.asarray(times, dtype=float))

    def __call__(self, detuning: float = 0.0, gain: float = 1.0) -> Floats:
        """Shape (n, 3, 3). A `detuning` δ in rad/s adds δ·σz/2, and `gain` scales the drive."""
        if self._sequence.drives_y_only and detuning == 0:
            return rotation_y(gain * self._angles)
        # The compiler is slow to import, and most commands do without it.
        from ccqns_lab.control.products import running_quaternions

        terms, places = self._magnus
        turns = np.tensordot([gain, detuning, gain**2, gain * detuning], terms, 1)
        return Rotation.from_quat(running_quaternions(turns)[places]).as_matrix()

    @cached_property
    def _angles(self) -> Floats:
        return self._sequence.drive_area(self._times).imag

    @cached_property
    def _magnus(self) -> tuple[Floats, np.ndarray]:
        """The terms of each step's rotation vector, to fourth order in the step, and where the times lie."""
        sequence = self._sequence
        half_turns = max((abs(pulse.area) / np.pi for pulse in sequence.pulses), default=1.0)
        grid = np.union1d(sequence.knots(int(_STEPS_PER_HALF_TURN * max(half_turns, 1.0))), self._times)
        step = np.diff(grid)
        area, slope = (
            np.stack([each.real, each.imag, 0 * step], axis=-1)
            for each in (np.diff(sequence.drive_area(grid)), np.diff(sequence.drive(grid)) * step)
        )
        along_z = np.outer(step, [0, 0, 1])
        terms = [area, along_z, np.cross(slope, area) / 12, np.cross(slope, along_z) / 12]
        return np.stack(terms), grid.searchsorted(self._times)


def cycle_rotations(sequence: PulseSequence, times: ArrayLike, *, detuning: float = 0.0) -> Floats:
    return CycleFrames(sequence, times)(detuning)


def cycle_starts(sequence: PulseSequence, one_cycle: Floats | None = None) -> Floats:
    """The control rotation, φ_R included, after 0 … `repetitions` cycles, shape (repetitions + 1, 3, 3)."""
    one_cycle = cycle_rotations(sequence, sequence.cycle)[0] if one_cycle is None else one_cycle
    turns = np.arange(sequence.repetitions + 1)[:, None] * Rotation.from_matrix(one_cycle).as_rotvec()
    return Rotation.from_rotvec(turns).as_matrix() @ rotation_y(sequence.phi_r)


def ideal_rotations(sequence: PulseSequence, detunings: Iterable[float]) -> Floats:
    """The 3×3 Bloch maps of the whole train without noise, both φ_R rotations included."""
    frames, turn = CycleFrames(sequence, sequence.cycle), rotation_y(sequence.phi_r)
    cycles = np.concatenate([frames(detuning) for detuning in detunings])
    return turn.T @ np.linalg.matrix_power(cycles, sequence.repetitions) @ turn


def ideal_rotation(sequence: PulseSequence, *, detuning: float = 0.0) -> Floats:
    return ideal_rotations(sequence, [detuning])[0]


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
