"""Whole experiments: every setting of each sequence as data, and the modules that measure them.

What a user has named goes only into JSON, so no name can become code.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ccqns_drivers.exporting import scripts
from ccqns_drivers.exporting.scripts.ccqns_counts import SETTINGS_FILE
from ccqns_drivers.waveforms import playlist
from ccqns_drivers.waveforms.drive import Drive
from ccqns_lab.control.requests import required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError, require_one_of
from ccqns_lab.core.measurements import ALL_SETTINGS, REFERENCE
from ccqns_lab.io.writing import csv_text

_REFERENCE_FILE = "ccqns.reference.json"


class Stack(NamedTuple):
    """`elements` has the default name for each role, and `needs` the calibration's values that it takes."""

    module: str
    grid: playlist.Grid
    elements: Mapping[str, str]
    needs: tuple[str, ...]


LABONEQ = Stack(
    "ccqns_laboneq.py",
    playlist.LABONEQ,
    {"drive": "q0/drive", "measure": "q0/measure", "acquire": "q0/acquire"},
    ("init_duration_ns", "reset_time_us", "readout_duration_ns", "readout_amplitude"),
)
QUA = Stack(
    "ccqns_qua.py",
    playlist.QUA,
    {
        "drive": "qubit",
        "readout": "resonator",
        "readout_operation": "readout",
        "cos": "cos",
        "sin": "sin",
        "minus_sin": "minus_sin",
        "init": "laser",
        "init_operation": "initialise",
    },
    ("init_duration_ns", "reset_time_us"),
)


def program_text(
    stack: Stack, sequence: PulseSequence | None, drive: Drive, calibration: Mapping[str, Any]
) -> str:
    """All settings of the sequence, or the `reference` ones if it is None."""
    # These bring in Qiskit, which the other formats do without.
    from ccqns_drivers.waveforms.circuits import compile_circuit
    from ccqns_lab.io.circuits import tomography_circuit

    if sequence and sequence.name == REFERENCE:
        raise InputError(f"The name {REFERENCE!r} must be left for the calibration, but a sequence has it.")
    settings = ALL_SETTINGS if sequence else required_settings("psd", None)
    gap = drive.samples_covering(calibration.get("readout_gap_ns", 0) * 1e-9)
    programs = [compile_circuit(tomography_circuit(sequence, setting), drive, gap) for setting in settings]
    cell = csv_text([[sequence.name if sequence else REFERENCE]]).removesuffix("\n")
    return json.dumps({"csv_name": cell, "settings": settings, **playlist.playlist(programs, stack.grid)})


def shared_files(
    stack: Stack,
    programs: list[str],
    drive: Drive,
    calibration: Mapping[str, Any],
    elements: Mapping[str, str],
) -> dict[str, str]:
    """The text of each file that goes beside the programs. A value that is not known is left null."""
    for role, name in elements.items():
        require_one_of("The role of an element", role, stack.elements)
        if not (isinstance(name, str) and name):
            raise InputError(f"The element {role} must have a name, but has {name!r}.")
    values = {"init_duration_ns": 0, **calibration}
    settings = {
        **stack.elements,
        **elements,
        **{name: values.get(name) for name in stack.needs},
        "sample_rate_hz": round(1 / drive.dt),
        "programs": [_REFERENCE_FILE, *programs],
    }
    folder = Path(scripts.__file__).parent
    return {
        SETTINGS_FILE: json.dumps(settings, indent=2) + "\n",
        _REFERENCE_FILE: program_text(stack, None, drive, calibration),
        **{name: (folder / name).read_text(encoding="utf-8") for name in ("ccqns_counts.py", stack.module)},
    }
