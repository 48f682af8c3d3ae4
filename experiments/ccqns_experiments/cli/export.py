"""`ccqns export`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ccqns_drivers import export
from ccqns_experiments.cli.display import progress, say
from ccqns_experiments.cli.paths import station_at
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.arguments import as_sequences


def export_file(
    table: Path,
    program_format: Any,
    out: Path,
    *,
    full_scale_rabi_mhz: float | None,
    station: Path | None,
    elements: Sequence[str] = (),
) -> None:
    if station and full_scale_rabi_mhz:
        raise InputError(
            "The calibration must come from --full-scale-rabi-mhz or --station, but both are given."
        )
    sequences = as_sequences(table)
    with progress("Compiling"):
        written = export(
            sequences,
            program_format,
            out,
            full_scale_rabi=full_scale_rabi_mhz and math.tau * 1e6 * full_scale_rabi_mhz,
            station=station and station_at(station),
            elements=dict(map(_role_and_name, elements)),
        )
    say(f"Wrote {len(written)} files to {out}.")
    if program_format in ("laboneq", "qua"):
        say(f"The top of {out / f'ccqns_{program_format}.py'} shows how to measure them.")


def _role_and_name(given: str) -> tuple[str, str]:
    role, equals, name = given.partition("=")
    if not equals:
        raise InputError(f"--element must be ROLE=NAME, such as drive=q3/drive, but is {given!r}.")
    return role.strip(), name
