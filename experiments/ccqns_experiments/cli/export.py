"""`ccqns export`."""

import math
from pathlib import Path
from typing import Any

from ccqns_drivers import export
from ccqns_experiments.cli.display import progress, say
from ccqns_experiments.cli.paths import station_at
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.sequences import read_sequences


def export_file(
    table: Path, program_format: Any, out: Path, *, full_scale_rabi_mhz: float | None, station: Path | None
) -> None:
    if station and full_scale_rabi_mhz:
        raise InputError(
            "The calibration must come from --full-scale-rabi-mhz or --station, but both are given."
        )
    sequences = read_sequences(table)
    with progress("Compiling"):
        written = export(
            sequences,
            program_format,
            out,
            full_scale_rabi=full_scale_rabi_mhz and math.tau * 1e6 * full_scale_rabi_mhz,
            station=station and station_at(station),
        )
    say(f"Wrote {len(written)} files to {out}.")
