"""One program file for each sequence."""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ccqns_drivers.exporting import experiments, openpulse, seqc
from ccqns_drivers.qblox import q1asm
from ccqns_drivers.waveforms.drive import MHZ, Drive
from ccqns_drivers.waveforms.gates import gate_segment, plain_pulse
from ccqns_drivers.waveforms.program import Program, length_of, silence_note
from ccqns_drivers.waveforms.trains import snap, train_segment
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import DoubtfulResult, InputError, require_one_of
from ccqns_lab.core.scalars import takes_numbers
from ccqns_lab.io.arguments import as_sequences
from ccqns_lab.io.sequences import write_sequences
from ccqns_lab.io.writing import write_atomically

_DEFAULT_FULL_SCALE_RABI = 200 * MHZ
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


class _Format(NamedTuple):
    """`writer` turns a train and its comments into text, or is a stack that takes whole experiments."""

    suffix: str
    sample_rate: float
    writer: Callable[[Program, Sequence[str]], str] | experiments.Stack
    keep_from: float = math.inf


def _q1asm_json(program: Program, comments: Sequence[str]) -> str:
    def build(compact: bool) -> str:
        code = q1asm.Q1Program(compact=compact)
        _, duration = code.play(program, tight=True)
        setup = "Set sync_en of the sequencer. The waveforms are stored inverted, and played at a gain of -1."
        code.describe([*comments, setup, silence_note(duration - length_of(program), q1asm.SAMPLE_RATE)])
        return json.dumps(code.as_sequence(q1asm.MAX_INSTRUCTIONS_QCM))

    return q1asm.exact_or_compact(build)


_FORMATS = {
    "q1asm": _Format(".json", q1asm.SAMPLE_RATE, _q1asm_json),
    # Whole nanoseconds miss this grid. From 24 samples on, a pulse keeps its area to 5e-5 wherever it lies.
    "seqc": _Format(".seqc", seqc.SAMPLE_RATE, seqc.write, keep_from=24),
    "openpulse": _Format(".qasm", openpulse.SAMPLE_RATE, openpulse.write),
    "laboneq": _Format(".json", 2e9, experiments.LABONEQ),
    "qua": _Format(".json", 1e9, experiments.QUA),
}


@takes_numbers()
def export(
    sequences: Iterable[PulseSequence],
    format: str,
    out: str | Path,
    *,
    full_scale_rabi: float | None = None,
    station: str | Path | None = None,
    elements: Mapping[str, str] | None = None,
) -> list[Path]:
    """Write a program for each sequence into a folder.

    For "laboneq" and "qua" it holds all 18 settings, with preparation, basis change and readout, and the
    folder also gets the modules that measure them and write counts.csv. In the other formats it plays the
    train once, between its φ_R pulses. The sequences as played are written beside the programs, as
    played_sequences.csv. Nothing is written unless all sequences fit.

    Args:
        sequences: At least one, each with its own name.
        format: "q1asm", "seqc", "openpulse", "laboneq" or "qua".
        out: The folder. It is made if need be.
        full_scale_rabi: The Rabi rate in rad/s at amplitude 1. The default is 2π·200 MHz.
        station: In place of that rate, a station file whose calibration gives it and the limits. Nothing is
            connected to.
        elements: For "laboneq" and "qua", the lab's name for each role, such as `{"drive": "q3/drive"}`.

    Returns:
        The programs' paths, in the order of the sequences.

    Warns:
        DoubtfulResult: If times were rounded to the instrument's sample grid.

    Examples:
        >>> from ccqns_lab import read_sequences, standard_sequence
        >>> echo = standard_sequence("echo", cycle=1e-6)
        >>> [path.as_posix() for path in export([echo], "openpulse", "programs")]
        ['programs/echo.qasm']
        >>> round(read_sequences("programs/played_sequences.csv")[0].duration * 1e9)
        1000
    """
    require_one_of("format", format, _FORMATS)
    given, chosen, out = as_sequences(sequences), _FORMATS[format], Path(out)
    if not given or len({sequence.name for sequence in given}) < len(given):
        raise InputError("There must be at least one sequence to export, and no name may be used twice.")
    drive, calibration = _drive(1 / chosen.sample_rate, full_scale_rabi, station)
    played = [snap(sequence, drive, keep_from=chosen.keep_from) for sequence in given]
    names = [f"{stem}{chosen.suffix}" for stem in _file_stems(played)]
    if isinstance(chosen.writer, experiments.Stack):
        texts = experiments.shared_files(chosen.writer, names, drive, calibration, elements or {})
    elif elements:
        raise InputError(f"With names of elements the format must be laboneq or qua, but is {format}.")
    else:
        texts = {}
    for name, sequence in zip(names, played, strict=True):
        try:
            if isinstance(chosen.writer, experiments.Stack):
                texts[name] = experiments.program_text(chosen.writer, sequence, drive, calibration)
            else:
                texts[name] = chosen.writer(*_train_and_comments(sequence, replace(drive, refocus=False)))
        except InputError as error:
            raise InputError(f"Sequence {sequence.name!r} cannot be exported. {error}") from error
    _write_as_played(out / "played_sequences.csv", given, played)
    for name, text in texts.items():
        write_atomically(out / name, text)
    return [out / name for name in names]


def _drive(
    dt: float, full_scale_rabi: float | None, station: str | Path | None
) -> tuple[Drive, dict[str, Any]]:
    if station is None:
        rate = _DEFAULT_FULL_SCALE_RABI if full_scale_rabi is None else full_scale_rabi
        return Drive(dt=dt, full_scale_rabi=rate), {}
    if full_scale_rabi is not None:
        raise InputError("The Rabi rate must be given either directly or by a station, but both were given.")
    from ccqns_drivers.station import read_calibration

    return read_calibration(station, dt)


def _train_and_comments(sequence: PulseSequence, drive: Drive) -> tuple[Program, list[str]]:
    angle = math.remainder(sequence.phi_r, 2 * math.pi)
    before, after = (gate_segment(plain_pulse(turn, 1j, drive), drive) for turn in (angle, -angle))
    comments = [
        f"Sequence {_plain(sequence.name)}, {sequence.repetitions} cycles of {sequence.cycle * 1e9:.10g} ns.",
        "The signal must be I cos(wt) - Q sin(wt). I then turns the qubit about x, and Q about -y.",
        f"Amplitude 1 is a Rabi rate of {drive.full_scale_rabi / MHZ:.10g} MHz.",
    ]
    if before.length:
        comments.append(
            f"The first and last pulses, of {before.length} samples each, are the phi_r rotations."
        )
    return tuple(part for part in (before, train_segment(sequence, drive), after) if part.length), comments


def _plain(name: str) -> str:
    """A name that cannot leave a folder or a comment, nor pass for a flag."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)[:80].strip("_-") or "sequence"


def _file_stems(sequences: Sequence[PulseSequence]) -> Iterator[str]:
    """Unique even where the file system ignores case. Names that need no change go first."""
    stems: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted((sequence.name for sequence in sequences), key=lambda name: _plain(name) != name):
        stem, copy = _plain(name), 1
        while stem.lower() in taken or _WINDOWS_DEVICES.fullmatch(stem):
            copy += 1
            stem = f"{_plain(name)}-{copy}"
        stems[name] = stem
        taken.add(stem.lower())
    return (stems[sequence.name] for sequence in sequences)


def _write_as_played(path: Path, given: Sequence[PulseSequence], played: Sequence[PulseSequence]) -> None:
    write_sequences(path, played)
    moved = [before.name for before, after in zip(given, played, strict=True) if before != after]
    if moved:
        warnings.warn(
            f"Times were rounded to the sample grid in {', '.join(map(repr, moved))}. "
            f"Analyse the counts with {path}, which holds what is played.",
            DoubtfulResult,
            stacklevel=3,
        )
