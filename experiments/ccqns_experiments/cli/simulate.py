"""`ccqns simulate`."""

import secrets
from pathlib import Path
from typing import Any

from ccqns_experiments.cli.display import progress, say
from ccqns_experiments.cli.paths import device_at, require_output_file
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.parallel import connect
from ccqns_lab.io.counts import write_measurements
from ccqns_lab.io.sequences import read_requests, read_sequences


def simulate_file(
    table: Path,
    device_file: Path,
    out: Path,
    shots: int | None,
    *,
    seed: int | None,
    scheduler: str | None,
    reference: bool,
    **options: Any,
) -> None:
    require_output_file(out, table, device_file)
    groups = _by_shots(table, shots)
    device = device_at(device_file)
    seed = secrets.randbits(32) if seed is None else seed
    from ccqns_sim import simulate

    measurements = Measurements(())
    with connect(scheduler) as client, progress("Simulating"):
        for index, (count, sequences) in enumerate(groups):
            calibrate = reference and index == 0
            measurements += simulate(
                sequences,
                device,
                shots=count,
                seed=seed + index,
                reference=calibrate,
                client=client,
                **options,
            )
    write_measurements(out, measurements)
    kind = "counts" if measurements.are_counts else "expectations"
    say(f"Wrote {len(measurements.rows)} rows of {kind} to {out}, seed {seed}.")


def _by_shots(table: Path, shots: int | None) -> list[tuple[int, list[PulseSequence]]]:
    sequences = read_sequences(table)
    if shots is not None:
        return [(shots, sequences)]
    try:
        requests = read_requests(table)
    except InputError as error:
        raise InputError(
            f"--shots must be given, as {table} does not give every sequence's shots."
        ) from error
    counts = sorted({request.shots for request in requests}, reverse=True)
    return [(count, [request.sequence for request in requests if request.shots == count]) for count in counts]
