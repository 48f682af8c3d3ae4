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

    @property
    def quantity(self) -> str:
        """The name of its power spectrum in files."""
        return {"z": "re_s_plus", "amplitude": "s_amplitude"}.get(self.name, f"re_s_{self.name * 2}")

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


@dataclass(frozen=True)
class CrossChannel:
    """The real or imaginary part of S_pq(ω) = ∫ e^{−iωτ} ⟨B_p(τ)B_q(0)⟩ dτ, for two axes p and q."""

    first: Channel
    second: Channel
    imaginary: bool

    @property
    def name(self) -> str:
        return f"{'im' if self.imaginary else 're'}_s_{self.first.name}{self.second.name}"

    @property
    def summed(self) -> Channel:
        """One noise on both axes, which has S_pp = S_qq = Re S_pq."""
        return Channel(self.name, tuple(np.array(self.first.axis) + np.array(self.second.axis)))


CROSS_CHANNELS = {
    each.name: each
    for pair in ("xy", "xz", "yz")
    for each in (CrossChannel(CHANNELS[pair[0]], CHANNELS[pair[1]], part) for part in (False, True))
}
