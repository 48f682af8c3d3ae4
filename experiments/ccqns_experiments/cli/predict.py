"""`ccqns predict`."""

from collections.abc import Iterator
from pathlib import Path

from ccqns_experiments.cli.display import progress, say, show_table
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.cli.paths import require_output_file
from ccqns_experiments.storage.folder import COUNTS, DECAY, SEQUENCES, SUMMARY
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.arguments import as_sequences
from ccqns_lab.io.counts import write_measurements
from ccqns_lab.io.results import read_model, read_summary
from ccqns_lab.plot.wording import keyed
from ccqns_lab.results.model import NoiseModel

_MOST_SHOWN = 12


def predict_file(folder: Path, table: Path, out: Path, *, cpmg: int) -> None:
    require_output_file(
        out, table, *(folder / name for name in (SEQUENCES, COUNTS, DECAY, SUMMARY, "model.json"))
    )
    model, summary, sequences = read_model(folder), read_summary(folder), as_sequences(table)
    with progress("Predicting"):
        expectations = model.expectations(sequences)
        write_measurements(out, expectations)
        rows = list(_rows(model, sequences, cpmg))
    show_table(rows)
    if summary.get("status") == "inconsistent":
        warn(f"No spectrum explained the data in {folder}, so these predictions may mislead.")
    if summary.get("target") in ("quantum", "bispectrum"):
        warn("Predictions use S̃⁽⁺⁾ alone. They leave out the commutator spectrum and the bispectra.")
    say(f"Wrote {len(expectations.rows)} expectations to {out}.")


def _rows(model: NoiseModel, sequences: list[PulseSequence], cpmg: int) -> Iterator[tuple[str, str]]:
    for label, pulses in (("T2, echo", 1), (f"T2, CPMG-{cpmg}", cpmg)):
        try:
            yield label, keyed("t2_s", model.t2(pulses))
        except InputError:
            yield label, "out of these data's reach"
    for sequence in sequences[:_MOST_SHOWN]:
        yield f"Infidelity, {sequence.name}", keyed("infidelity", model.gate_infidelity(sequence))
