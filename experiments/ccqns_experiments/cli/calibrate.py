"""`ccqns calibrate`."""

from pathlib import Path

from ccqns_drivers import calibrate
from ccqns_experiments.cli.display import progress, say, show_table
from ccqns_experiments.cli.paths import require_output_file, station_at
from ccqns_lab.core.errors import InputError


def calibrate_file(station: Path, out: Path | None, *, shots: int, seed: int | None) -> None:
    source = station_at(station)
    if out is None and source != station:
        raise InputError("The bundled station must stay as it is, so --out must be given, but is not.")
    require_output_file(out or source)
    with progress("Calibrating"):
        found = calibrate(source, out=out, shots=shots, seed=seed)
    show_table((name, f"{each.value:.11g} ± {each.stderr:.2g}") for name, each in found.items())
    say(f"Wrote them to {out or source}.")
