"""The two programs of an acquisition: one sequencer drives the qubit, and one reads it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ccqns_drivers.calibration import Calibration
from ccqns_drivers.qblox import q1asm
from ccqns_drivers.waveforms.program import Program, length_of, require_room
from ccqns_lab.core.errors import InputError

ACQUISITION = "shots"
SHOT_LABEL = "shot"
_SHOTS = "<shots>"
_MAX_INTEGRATION = 2**24 - 4


@dataclass(frozen=True)
class ShotPrograms:
    """Both sequencers' uploads, with the number of shots left open."""

    drive: dict[str, Any]
    readout: dict[str, Any]
    circuits: int
    round_time: float
    """The seconds that one shot of every circuit takes."""

    def for_shots(self, shots: int) -> tuple[dict[str, Any], dict[str, Any]]:
        bins = shots * self.circuits
        require_room("bins of a Qblox acquisition", bins, q1asm.MAX_BINS)
        drive, readout = (
            sequence | {"program": sequence["program"].replace(_SHOTS, str(shots))}
            for sequence in (self.drive, self.readout)
        )
        return drive, readout | {"acquisitions": {ACQUISITION: {"num_bins": bins, "index": 0}}}


def shot_programs(
    programs: Sequence[Program], calibration: Calibration, drive_instructions: int, compact: bool
) -> ShotPrograms:
    """Each shot is initialisation, reset, drive, readout, and gets a bin of its own. Circuits take turns."""
    reset = math.ceil(calibration.required("reset_time_us") * 1e3)
    delay, integration = round(calibration.readout_delay_ns()), integration_length(calibration)
    tone = round(calibration.required("readout_amplitude") * q1asm.FULL_SCALE)
    init, init_level = _initialisation(calibration)
    drive, readout = q1asm.Q1Program(compact=compact), q1asm.Q1Program()
    readout.add("move", 0, "R1")
    total = 0
    with drive.loop(_SHOTS, "R0", SHOT_LABEL), readout.loop(_SHOTS, "R0", SHOT_LABEL):
        for program in programs:
            drive.hold(init + reset)
            lead, driven = drive.play(program)
            read_at = lead + length_of(program)
            duration = max(driven, read_at + delay + integration) + q1asm.MIN_WAIT
            drive.hold(duration - driven)
            if init:
                readout.add("set_awg_offs", init_level, 0)
                readout.hold(init, "upd_param")
                readout.add("set_awg_offs", 0, 0)
            readout.hold(reset + read_at, "upd_param" if init else "wait")
            readout.add("reset_ph")
            readout.add("set_awg_offs", tone, 0)
            readout.hold(delay, "upd_param")
            readout.hold(integration, "acquire", 0, "R1")
            readout.add("add", "R1", 1, "R1")
            readout.add("set_awg_offs", 0, 0)
            readout.hold(duration - read_at - delay - integration, "upd_param")
            total += init + reset + duration
    return ShotPrograms(
        drive.as_sequence(drive_instructions),
        readout.as_sequence(q1asm.MAX_INSTRUCTIONS_QRM),
        len(programs),
        total / q1asm.SAMPLE_RATE,
    )


def _initialisation(calibration: Calibration) -> tuple[int, int]:
    """The duration and the level of that pulse on the readout line."""
    duration, amplitude = math.ceil(calibration.init_duration_ns()), calibration.init_amplitude()
    if amplitude is None:
        amplitude = calibration.required("readout_amplitude")
    return duration and max(duration, q1asm.MIN_WAIT), round(amplitude * q1asm.FULL_SCALE)


def integration_length(calibration: Calibration) -> int:
    length = calibration.required("readout_duration_ns")
    if length % 4 or length > _MAX_INTEGRATION:
        raise InputError(
            f"readout_duration_ns must be a multiple of 4 up to {_MAX_INTEGRATION:,} on a Qblox module, "
            f"but is {length:g}."
        )
    return int(length)
