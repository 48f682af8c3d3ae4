"""Two qubits and what they share, as a device file describes them."""

import math
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.io.settings import StrictModel
from ccqns_sim.device import Device, ErrorRate, Noise
from ccqns_sim.noise.source import Finite


class SharedNoise(StrictModel):
    """One process B(t). Qubit 0 feels B(t), and qubit 1 feels weight·B(t − delay)."""

    noise: Noise
    weight: Annotated[Finite, Field(ge=-1e3, le=1e3)] = 1.0
    delay_ns: Finite = 0.0

    @model_validator(mode="after")
    def _check_weight(self) -> Self:
        if not self.weight:
            raise ValueError("weight must not be 0, but is. Noise on one qubit belongs in its own table")
        return self

    def on(self, qubit: int) -> Noise:
        """The process as one qubit feels it."""
        axis = tuple(each * (self.weight if qubit else 1.0) for each in self.noise.axis)
        return self.noise.model_copy(update={"axis": axis})


class PairDevice(StrictModel):
    """Two qubits. `PairDevice(**tables)` takes the keys of a device file.

    Their Hamiltonians are those of `Device`, plus 2π·zz_hz·σzσz/4.

    Attributes:
        qubit0: With the noise that it alone feels. Its `limits`, `gates` and `rep_delay_us` hold for both.
        qubit1: Likewise.
        shared: Independent processes that both feel.
        zz_hz: How far one qubit's frequency rises when the other goes from |0⟩ to |1⟩.
        readout_crosstalk: For each qubit, the probability that its readout sees the other one's state.
        joint_flip: The probability that both bits are read wrong at once, besides each one's own errors.

    Examples:
        Noise that reaches qubit 1 later by 50 ns has the phase π/2 at 5 MHz:

        >>> white = {"kind": "white", "level_per_s": 1e4}
        >>> pair = PairDevice(shared=[{"noise": white, "weight": 0.5, "delay_ns": 50}])
        >>> round(float(pair.cross_spectrum(2 * np.pi * 5e6).imag))
        5000
    """

    qubit0: Device = Device()
    qubit1: Device = Device()
    shared: tuple[SharedNoise, ...] = ()
    zz_hz: Finite = 0.0
    readout_crosstalk: tuple[ErrorRate, ErrorRate] = (0.0, 0.0)
    joint_flip: ErrorRate = 0.0

    @field_validator("qubit0", "qubit1")
    @classmethod
    def _as_in_pair(cls, qubit: Device) -> Device:
        """A bundled device may stand in a pair, although a pair's engines lack some of its flaws."""
        lacking = [
            "pulse_errors",
            "thermal_population",
            "hyperfine",
            *["drift"] * bool(qubit.drift and qubit.drift.hold_s),
        ]
        return qubit.without(lacking, "A pair has fewer flaws than one qubit")

    @model_validator(mode="after")
    def _check_qubits(self) -> Self:
        for qubit in (self.qubit0, self.qubit1):
            if held := [name for name in ("bath", "bath_qubit", "transmon", "drift") if getattr(qubit, name)]:
                raise ValueError(f"a qubit of a pair must have no [{held[0]}], but has")
        if self.qubit1.gates not in (None, self.qubit0.gates):
            raise ValueError("qubit1 must have the [gates] of qubit0, or none, but they differ")
        return self

    @property
    def zz(self) -> float:
        """ζ in rad/s."""
        return math.tau * self.zz_hz

    @property
    def qubits(self) -> tuple[Device, Device]:
        """Each qubit by itself, with the shared noise after its own."""
        first, second = (
            own.model_copy(
                update={
                    "noise": (*own.noise, *(each.on(qubit) for each in self.shared)),
                    "gates": self.qubit0.gates,
                }
            )
            for qubit, own in enumerate((self.qubit0, self.qubit1))
        )
        return first, second

    def cross_spectrum(self, omega: ArrayLike) -> Complexes:
        """The true S₀₁(ω) = ∫ e^{−iωτ} ⟨B₀(τ)B₁(0)⟩ dτ in 1/s, at ω in rad/s. Delta lines are left out."""
        omega = np.asarray(omega, dtype=float)
        total = np.zeros(omega.shape, dtype=complex)
        for each in self.shared:
            turn = np.exp(1e-9j * omega * each.delay_ns)
            total += each.weight * each.noise.axis[2] ** 2 * each.noise.density(omega) * turn
        return total

    def chances(self, maps: Floats, states: Floats, zeros: Floats) -> Floats:
        """The probabilities of reading 00, 01, 10 and 11, with qubit 0's bit first, shape (…, 4).

        Args:
            maps: On the means of σ_a ⊗ σ_b, for a and b in (1, x, y, z). Shape (…, 16, 16).
            states: For each qubit the row (1, x, y, z) in which an ideal one would be prepared.
            zeros: Likewise, the states that read as 0.
        """
        lengths = [1 - 2 * each.preparation_error for each in (self.qubit0, self.qubit1)]
        state = np.kron(*(own * [1, size, size, size] for own, size in zip(states, lengths, strict=True)))
        projectors = np.kron(*(np.stack([zero, zero * [1, -1, -1, -1]]) / 2 for zero in zeros))
        return self.as_read((maps @ state) @ projectors.T)

    def as_read(self, true: Floats) -> Floats:
        """The probabilities of the four readings, from those of the four states along the last axis."""
        bits, each_read = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]), []
        for qubit, own in enumerate((self.qubit0, self.qubit1)):
            seen = bits[qubit] + self.readout_crosstalk[qubit] * (bits[1 - qubit] - bits[qubit])
            one = own.read_1_given_0 + seen * (1 - own.read_1_given_0 - own.read_0_given_1)
            each_read.append(np.stack([1 - one, one], axis=1))
        assignment = (each_read[0][:, :, None] * each_read[1][:, None]).reshape(4, 4)
        read = np.maximum(true, 0) @ (assignment + self.joint_flip * (assignment[:, ::-1] - assignment))
        return read / read.sum(axis=-1, keepdims=True)
