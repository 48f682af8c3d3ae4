"""`ccqns export`."""

import math
from pathlib import Path
from typing import Any

from ccqns_drivers import export
from ccqns_experiments.cli.display import progress, say
from ccqns_experiments.cli.paths import require_output_file, station_at
from ccqns_experiments.storage.folder import SEQUENCES, SETTINGS, writing_to
from ccqns_lab.errors import InputError
from ccqns_lab.formats.sequences import read_sequences


def export_file(
    table: Path, program_format: Any, out: Path, *, full_scale_rabi_mhz: float | None, station: Path | None
) -> None:
    if station and full_scale_rabi_mhz:
        raise InputError(
            "The calibration must come from --full-scale-rabi-mhz or --station, but both are given."
        )
    # The export has a sequences.csv of its own: the sequences as the instrument plays them.
    if (out / SETTINGS).exists():
        raise InputError(f"--out must not be a folder of run or analyze, but {out} is one.")
    sequences = read_sequences(table)
    with writing_to(out), progress("Compiling"):
        require_output_file(out / SEQUENCES, table)
        written = export(
            sequences,
            program_format,
            out,
            full_scale_rabi=full_scale_rabi_mhz and math.tau * 1e6 * full_scale_rabi_mhz,
            station=station and station_at(station),
        )
    say(f"Wrote {len(written)} files to {out}.")
