"""`ccqns export RUN_DIR`: the measured noise for simulators, and the plots for papers."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccqns_experiments.cli.display import progress, say
from ccqns_experiments.cli.paths import require_output_file, result_at
from ccqns_experiments.storage import folder as files
from ccqns_lab.control.bounds import shortest_width
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.errors import InputError
from ccqns_lab.io import noise_files
from ccqns_lab.io.arguments import as_sequences
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.results import read_model
from ccqns_lab.io.sequences import read_sequences
from ccqns_lab.io.writing import write_atomically
from ccqns_lab.results.exports.parts import usual_duration
from ccqns_lab.results.model import NoiseModel

_FLAGS = {
    "device": (),
    "traces": ("duration_us", "step_ns", "traces", "seed"),
    "markov": ("duration_us",),
    "pauli": ("idle_us", "gate", "gate_ns", "sequences"),
    "pdf": (),
    "svg": (),
}
_OF_PROGRAMS = ("sequences", "full_scale_rabi_mhz", "station", "element")
_RESULTS = re.compile(
    r"(summary|model|details|qubit_time|settings|(diagnosis|comparison)(\.\d+)?)\.json|report\.html|spectrum\.png"
    r"|(spectrum|weakest_line|next_sequences|sequences|counts|decay|record\d*|series|chip)\.csv"
)
_STEPS, _TRACES = 1024, 4000
_ANGLES = {"x": math.pi, "sx": math.pi / 2}


def require_fitting_flags(kind: str, run_dir: Path | None, flags: Mapping[str, Any]) -> None:
    if (kind in _FLAGS) != bool(run_dir):
        raise InputError(
            f"--format {kind} takes --sequences and no RUN_DIR, but {run_dir} is given."
            if run_dir
            else f"--format {kind} must have a RUN_DIR, but has none."
        )
    if not (run_dir or "sequences" in flags):
        raise InputError(f"--format {kind} must have --sequences, but has none.")
    if idle := [name for name in flags if name not in _FLAGS.get(kind, _OF_PROGRAMS)]:
        raise InputError(
            f"--{idle[0].replace('_', '-')} must not be given for {kind}, where it does nothing."
        )


def export_run(run_dir: Path, kind: str, out: Path, flags: Mapping[str, Any]) -> None:
    result = result_at(run_dir)
    if kind in ("pdf", "svg"):
        from ccqns_lab.plot.canvas import vector_image
        from ccqns_lab.plot.figures import result_figures

        with files.writing_to(out):
            for name, figure in (figures := result_figures(result)).items():
                write_atomically(
                    out / f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)}.{kind}", vector_image(figure, kind)
                )
        say(f"Wrote {len(figures)} plots to {out}.")
        return
    require_output_file(out, *[flags["sequences"]] if "sequences" in flags else [])
    if out.exists() and _RESULTS.fullmatch(out.name.casefold()):
        raise InputError(f"--out must not overwrite a result, but {out} is one. Choose another --out.")
    model = result.model or read_model(run_dir)
    with progress("Exporting"):
        if kind == "device":
            limits = _limits(run_dir)
            notes = noise_files.write_twin(
                out, result, limits.model_dump(exclude_none=True) if limits else {}
            )
        elif kind == "pauli":
            notes = noise_files.write_channels(out, result, _sequences(run_dir, model, flags))
        else:
            duration = flags["duration_us"] / 1e6 if "duration_us" in flags else usual_duration(model)
            if kind == "markov":
                notes = noise_files.write_embedding(out, result, duration)
            else:
                step = flags["step_ns"] / 1e9 if "step_ns" in flags else duration / _STEPS
                size = round(duration / step), flags.get("traces", _TRACES)
                notes = noise_files.write_traces(out, result, step, *size, flags.get("seed", 0))
    say("\n".join([f"Wrote {out}.", *(f"- {note}" for note in notes)]))


def _limits(run_dir: Path) -> LimitsTable | None:
    """The folder's, or else those of its measured pulses."""
    if stated := files.read_settings(run_dir).analysis.limits:
        return stated
    sequences = read_sequences(path) if (path := run_dir / files.SEQUENCES).is_file() else []
    return LimitsTable.of(limits_of(sequences)) if any(own.pulses for own in sequences) else None


def _sequences(run_dir: Path, model: NoiseModel, flags: Mapping[str, Any]) -> list[PulseSequence]:
    """By default a wait of a hundredth of T2, and both gates if the drive is known."""
    sequences, limits = as_sequences(flags["sequences"]) if "sequences" in flags else [], _limits(run_dir)
    gates = (
        [flags["gate"]]
        if "gate" in flags
        else list(_ANGLES) * ("gate_ns" in flags or (not flags and bool(limits)))
    )
    if "idle_us" in flags or not flags:
        wait = flags["idle_us"] / 1e6 if flags else float(f"{usual_duration(model) / 200:.1g}")
        sequences.append(PulseSequence("idle", wait))
    for gate in gates:
        if "gate_ns" in flags:
            width = flags["gate_ns"] / 1e9
        elif limits:
            width = shortest_width(_ANGLES[gate], limits.limits())
        else:
            raise InputError(f"A gate must have a length, but {run_dir} holds no pulses. Give --gate-ns.")
        sequences.append(PulseSequence(gate, width, pulses=(Pulse(0, _ANGLES[gate], width, math.pi / 2),)))
    return sequences
