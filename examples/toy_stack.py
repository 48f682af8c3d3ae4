"""A toy control stack with a qubit behind it, for docs/tutorials/function.md. It shares no code with ccqns.

Like a real stack it has units of its own: nanoseconds, and degrees from the x axis. The qubit relaxes, and
its frequency has Gaussian noise with a Lorentzian spectrum. The mean over that noise is the first level of a
hierarchy of Bloch vectors, one for each Hermite polynomial of the noise.
"""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

T1_NS, READOUT_ERRORS = 30_000, (0.02, 0.04)
NOISE_PER_S, CUTOFF_HZ = 1e5, 5e5
"""The two-sided spectrum of B in H = σz·B is NOISE_PER_S / (1 + (f/CUTOFF_HZ)²)."""
RESET_US = 150

_LEVELS = 5
_X, _Y, _Z = (np.pad(np.cross(np.eye(3), axis), (0, 1)) for axis in np.eye(3))
_RANDOM = np.random.default_rng(0)


def _undriven(detuning_hz: float) -> np.ndarray:
    rate = math.tau * CUTOFF_HZ * 1e-9
    relaxation = np.array([[-0.5, 0, 0, 0], [0, -0.5, 0, 0], [0, 0, -1, 1], [0, 0, 0, 0]]) / T1_NS
    ladder = np.diag(np.sqrt(np.arange(1, _LEVELS)), 1)
    return (
        np.kron(np.eye(_LEVELS), relaxation - math.tau * detuning_hz * 1e-9 * _Z)
        - np.kron(np.diag(np.arange(_LEVELS)), rate * np.eye(4))
        + np.kron(ladder + ladder.T, math.sqrt(2 * NOISE_PER_S * 1e-9 * rate) * _Z)
    )


@lru_cache(maxsize=8192)
def _propagator(length: float, pulses: tuple[tuple[float, ...], ...], detuning_hz: float) -> np.ndarray:
    """Over a stretch in which no pulse starts or ends. Starts count from its own."""
    if not pulses:
        return expm(_undriven(detuning_hz) * length)
    edges = np.linspace(0, length, 9)
    half, total = _propagator(edges[1] / 2, (), detuning_hz), np.eye(4 * _LEVELS)
    turns = np.zeros((len(edges) - 1, 4, 4))
    for start, width, angle, axis in pulses:
        progress = math.tau * (edges - start) / width
        generator = math.cos(math.radians(axis)) * _X + math.sin(math.radians(axis)) * _Y
        turns += np.diff(progress - np.sin(progress))[:, None, None] * angle / 360 * generator
    for turn in expm(turns):
        total = half @ (turn @ (half @ total).reshape(_LEVELS, 4, -1)).reshape(total.shape)
    return total


class Sequence:
    """Pulses with a cosine envelope, which add where they overlap."""

    def __init__(self, drive_shift_hz: float = 0.0) -> None:
        self._pulses: list[tuple[float, ...]] = []
        self._detuning_hz = -drive_shift_hz

    def pulse(self, at_ns: float, length_ns: float, angle_deg: float, axis_deg: float) -> None:
        self._pulses.append((round(at_ns, 3), round(length_ns, 3), round(angle_deg, 6), round(axis_deg, 6)))

    def measure(self, at_ns: float, repeats: int) -> np.ndarray:
        """Each repeat starts in the ground state, and reads 0 or 1."""
        waiting, playing = sorted(self._pulses, reverse=True), []
        edges = {
            0.0,
            round(at_ns, 3),
            *(round(pulse[0] + k * pulse[1], 3) for pulse in waiting for k in (0, 1)),
        }
        state = np.zeros(4 * _LEVELS)
        state[2:4] = 1
        for now, then in pairwise(sorted(edges)):
            while waiting and waiting[-1][0] <= now:
                playing.append(waiting.pop())
            playing = [pulse for pulse in playing if pulse[0] + pulse[1] > now + 1e-4]
            own = tuple((round(start - now, 3), *rest) for start, *rest in playing)
            state = _propagator(round(then - now, 3), own, self._detuning_hz) @ state
        chance = READOUT_ERRORS[0] + (1 - sum(READOUT_ERRORS)) * (1 - state[2]) / 2
        return (_RANDOM.random(repeats) < chance).astype(int)


if __name__ == "__main__":
    for angle in (0, 90, 180):
        sequence = Sequence()
        sequence.pulse(0, 40, angle, 0)
        print(f"{angle} degrees: {sequence.measure(40, 1000).sum()} ones in 1000")
