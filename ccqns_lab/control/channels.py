"""Noise channels: an operator, and how strongly it is felt at each time."""

from dataclasses import dataclass

import numpy as np

from ccqns_lab.core.arrays import Complexes, Floats


@dataclass(frozen=True)
class Channel:
    """A noise B(t) that adds B(t)·(n·σ) to the rotating-frame Hamiltonian.

    Attributes:
        axis: The unit vector n. None stands for half the drive, so that B is its relative error.
    """

    name: str
    axis: tuple[float, float, float] | None

    def sensitivity(self, frames: Floats, drive: Complexes) -> Floats:
        """y(t) = n(t)·R(t) in the toggling frame, shape (n, 3).

        Args:
            frames: The control's Bloch rotations R(t), shape (n, 3, 3).
            drive: Ω_x + iΩ_y in rad/s at the same times.
        """
        if self.axis is None:
            return (drive.real[:, None] * frames[:, 0] + drive.imag[:, None] * frames[:, 1]) / 2
        return np.array(self.axis) @ frames


DEPHASING = Channel("z", (0.0, 0.0, 1.0))
CHANNELS = {
    channel.name: channel
    for channel in (
        Channel("x", (1.0, 0.0, 0.0)),
        Channel("y", (0.0, 1.0, 0.0)),
        DEPHASING,
        Channel("amplitude", None),
    )
}
