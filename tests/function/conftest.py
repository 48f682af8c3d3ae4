from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.spatial.transform import Rotation


@dataclass
class Qubit:
    """Bloch equations over a few static detunings, for pulses that do not overlap. No code of ours is in it.

    `detunings` are the qubit's frequency less the drive's, in Hz. `bright` is each state's chance of a 1.
    """

    t1: float = 40e-6
    t2: float = 20e-6
    detunings: tuple = (0.0,)
    bright: tuple = (0.03, 0.95)
    gain: float = 1.0
    settles_at: float = 1.0
    seed: int = 0
    played: list = field(default_factory=list)

    def chance(self, pulses, duration, offset=0.0):
        """Each pulse is its start, area, width and phase."""
        turning = -2 * np.pi * (np.array(self.detunings) - offset)[:, None] * [0, 0, 1]
        states, now = np.tile([0.0, 0.0, 1.0], (len(turning), 1)), 0.0

        def evolved(states, time, drive=(0, 0, 0)):
            left = np.exp(-time / np.array([self.t2, self.t2, self.t1]))
            turned = Rotation.from_rotvec(turning * time + drive).apply(states)
            return turned * left + (1 - left) * [0, 0, self.settles_at]

        shares = np.diff(np.linspace(0, 1, 5) - np.sin(np.linspace(0, 2 * np.pi, 5)) / (2 * np.pi))
        for start, area, width, phase in pulses:
            states, now = evolved(states, start - now), start + width
            for share in shares * area * self.gain:
                states = evolved(states, width / 4, share * np.array([np.sin(phase), np.cos(phase), 0]))
        excited = (1 - evolved(states, duration - now)[:, 2].mean()) / 2
        return self.bright[0] + (self.bright[1] - self.bright[0]) * excited

    def outcomes(self, pulses, duration, shots, offset=0.0):
        self.played.append((shots, duration))
        random = np.random.default_rng([self.seed, len(self.played)])
        return random.random(shots) < self.chance(pulses, duration, offset)

    @staticmethod
    def listed(program):
        return [(pulse.start, pulse.area, pulse.width, pulse.phase) for pulse in program.pulses]

    def play(self, program, shots, drive_offset_hz=0.0):
        return self.outcomes(self.listed(program), program.duration, shots, drive_offset_hz)

    def seconds(self, rep_delay):
        return sum(shots * (duration + rep_delay) for shots, duration in self.played)


@pytest.fixture(scope="session")
def qubit_class():
    return Qubit
