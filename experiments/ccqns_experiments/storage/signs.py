"""Runs begun in format 1, whose drivers took Q to turn about +y and whose simulator reversed `detuning_hz`.

A real qubit then saw every drive mirrored in y. The files stay as measured, and are corrected on reading.
"""

import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccqns_experiments.storage.settings import OldSigns, RunState
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Measurements
from ccqns_lab.core.options import AnalysisOptions, Target
from ccqns_lab.io.system import sqlite_location

# These had the drivers' signs, so the two errors cancelled.
_SIMULATED_INSTRUMENTS = ("VirtualInstrument", "RehearsalCluster")
_OPPOSITE = {"y+": "y-", "y-": "y+"}


def old_signs_of(run: RunState, rows: int, database: Path) -> OldSigns:
    """For a run of format 1 that holds so many rows."""
    station, backend = run.setup.get("station"), str(run.setup.get("backend"))
    on_station = station is not None or (backend.startswith("ccqns_") and backend != "ccqns_simulator")
    mirrored = on_station and not _was_simulated(station, database)
    return OldSigns(rows=rows, sequences=[name for added in run.rounds for name in added], mirrored=mirrored)


def _was_simulated(station: str | None, database: Path) -> bool:
    """By the snapshot of the run's start or, if that is gone, by the station file."""
    described = ""
    if database.is_file():
        with (
            suppress(sqlite3.Error, TypeError),
            closing(sqlite3.connect(f"file:{sqlite_location(database.absolute())}", uri=True)) as connection,
        ):
            (described,) = connection.execute("SELECT snapshot FROM runs ORDER BY run_id").fetchone()
    if not described and station:
        with suppress(OSError):
            described = Path(station).read_text(encoding="utf-8", errors="replace")
    return station == "virtual" or any(f".{name}" in (described or "") for name in _SIMULATED_INSTRUMENTS)


def corrected_sequences(sequences: Sequence[PulseSequence], signs: OldSigns | None) -> list[PulseSequence]:
    """The trains as the qubit saw them. Applied again, this gives those of the file."""
    names = set(signs.sequences) if signs and signs.mirrored else set()
    return [
        replace(sequence, pulses=tuple(replace(pulse, phase=0.0 - pulse.phase) for pulse in sequence.pulses))
        if sequence.name in names
        else sequence
        for sequence in sequences
    ]


def corrected_rows(
    rows: Sequence[Count], stored: Sequence[PulseSequence], signs: OldSigns | None, target: Target
) -> list[Count]:
    """The rows that today's drivers would have measured. `stored` are the sequences of the file."""
    if not (signs and signs.mirrored):
        return list(rows)
    old = rows[: signs.rows]
    offset = _readout_offset(Measurements(old), stored, target)
    return [*(_mirrored(row, offset) for row in old), *rows[signs.rows :]]


def _mirrored(row: Count, offset: float) -> Count:
    """Along y the mean m becomes 2·offset − m. A plain flip would pose as S̃⁽⁻⁾."""
    flipped = min(max(round(row.shots * (1 - offset)) - row.ones, 0), row.shots)
    prepare = _OPPOSITE.get(row.prepare, row.prepare)
    return replace(row, prepare=prepare, ones=flipped if row.measure == "y" else row.ones)


def _readout_offset(old: Measurements, stored: Sequence[PulseSequence], target: Target) -> float:
    """From a fit of the old rows, which agree with each other.

    Its error enters all rows along y alike, so the `reference` rows alone would be too few.
    """
    from ccqns_lab.targets.analyze import analyze

    with suppress(InputError, KeyError):
        options = AnalysisOptions(target="psd" if target == "psd" else "quantum", budget=0)
        estimates = analyze(stored, old, options).estimates
        return estimates["p0_given_1"].value - estimates["p1_given_0"].value
    # Too few rows for a fit. Opposite preparations average to the offset.
    grids = [old.grid(name) for name in old.names]
    pairs = [(grid.mean[::2] + grid.mean[1::2])[grid.measured[::2] & grid.measured[1::2]] for grid in grids]
    return float(np.mean(sums)) / 2 if (sums := np.concatenate(pairs)).size else 0.0
