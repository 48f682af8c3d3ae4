"""An idle sequence as Qiskit's dynamical decoupling takes it."""

import math
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, XGate

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError

# The pass wants spacings whose sum is exactly 1, which multiples of this have in any order.
_UNIT = 2.0**-40
_TOLERANCE = 1e-6


def decoupling_pass_options(sequence: PulseSequence) -> dict[str, Any]:
    """The gates and spacings with which Qiskit's `PadDynamicalDecoupling` plays an idle sequence.

    A π pulse of phase θ becomes rz(θ − π/2), x, rz(π/2 − θ), so the backend needs only `x` and an `rz` that
    takes no time. The pass stretches the gaps to fill each wait, and so gives the designed timing to a wait
    as long as the sequence, if `x` lasts as long as a pulse.

    Args:
        sequence: π pulses that do not overlap and together make the identity, as from `tailor_idle`.

    Returns:
        The pass's arguments `dd_sequence`, which has 3 gates for each pulse, `spacing`, which has one entry
        more and gives the gaps as shares of the free time, and `extra_slack_distribution`.

    Examples:
        >>> from qiskit.transpiler import InstructionDurations
        >>> from qiskit.transpiler.passes import PadDynamicalDecoupling
        >>> from ccqns_lab import standard_sequence
        >>> options = decoupling_pass_options(standard_sequence("xy4", cycle=1e-6))
        >>> [gate.name for gate in options["dd_sequence"]].count("x"), sum(options["spacing"])
        (4, 1.0)
        >>> durations = InstructionDurations([("x", None, 11), ("rz", None, 0)])
        >>> padding = PadDynamicalDecoupling(durations, **options)
    """
    pulses = sorted(sequence.pulses, key=lambda pulse: pulse.start)
    starts = np.add.outer(sequence.cycle * np.arange(sequence.repetitions), [pulse.start for pulse in pulses])
    pulses *= sequence.repetitions
    ends = starts.ravel() + [pulse.width for pulse in pulses]
    gaps = np.append(starts, sequence.duration) - np.append(0, ends)
    phases = np.array([pulse.phase + math.pi * (pulse.area < 0) for pulse in pulses])
    faults = {
        "has no pulse": not pulses,
        "has a pulse of another area": any(abs(abs(pulse.area) - math.pi) > _TOLERANCE for pulse in pulses),
        "has a φ_R": sequence.phi_r != 0,
        "has pulses that overlap": gaps.min() < -_TOLERANCE * sequence.cycle,
        "has no free time, which the pass would leave unfilled": gaps.sum() < _TOLERANCE * sequence.cycle,
        "makes another rotation": len(pulses) % 2
        or abs(math.sin(left := phases[::2].sum() - phases[1::2].sum())) > _TOLERANCE,
    }
    if fault := next((text for text, holds in faults.items() if holds), None):
        raise InputError(
            f"Decoupling must be separate π pulses that make the identity, but {sequence.name!r} {fault}."
        )
    # A table's rounding must not fail the pass's own test of the identity.
    phases[-1] += math.remainder(left, math.pi)
    gates: list[Gate] = []
    for phase in phases.tolist():
        gates += [RZGate(phase - math.pi / 2), XGate(), RZGate(math.pi / 2 - phase)]
    # The pass rounds gaps down, and gives what is left to the middle or the last one. The others round up.
    gaps = np.where(gaps > _UNIT * sequence.duration, gaps, 0)
    shares = (np.ceil(gaps / gaps.sum() / _UNIT) + (gaps > 0)) * _UNIT
    sink = next(
        each for each in (len(pulses) // 2, -1, int(gaps.argmax())) if shares[each] > shares.sum() - 1
    )
    shares[sink] -= shares.sum() - 1
    spacing = np.zeros(len(gates) + 1)
    spacing[::3] = shares
    return {
        "dd_sequence": gates,
        "spacing": spacing.tolist(),
        "extra_slack_distribution": "edges" if sink < 0 else "middle",
    }
