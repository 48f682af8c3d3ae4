"""The files of exported noise. Each holds the notes on what it leaves out."""

from __future__ import annotations

import io
import json
import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.io.results import with_errors, write_json
from ccqns_lab.io.writing import write_atomically
from ccqns_lab.results.exports.embedding import PULSE_COUNTS, markov_embedding
from ccqns_lab.results.exports.parts import NoiseParts, dephasing_only, limits_of_model, statics
from ccqns_lab.results.exports.pauli import pauli_channel
from ccqns_lab.results.exports.traces import noise_traces
from ccqns_lab.results.exports.twin import limits_of_twin, twin_of
from ccqns_lab.results.posterior import model_of
from ccqns_lab.results.result import Result

_WIDTH = 108
_EQUATION = (
    "H = σz·(b + Σ coupling·(a + a†)) + Σ omega·a†a in rad/s, with the jump operators √(2·damping)·a and "
    "√white_per_s·σz. The modes start in the vacuum, and b is Gaussian and fixed in each shot."
)


def write_twin(path: Path, result: Result, limits: Mapping[str, Any]) -> list[str]:
    """`limits` are the drive's, as a device file names them. Each writer returns its notes."""
    notes = [*limits_of_model(result), *limits_of_twin(result)]
    keys, lines = twin_of(result), list[str]()
    keys |= {"limits": dict(limits)} if limits else {}
    for note in ("A twin of a measured qubit.", *notes):
        lines += textwrap.wrap(note, _WIDTH, initial_indent="# ", subsequent_indent="# ")
    lines += _assignments({key: own for key, own in keys.items() if not isinstance(own, dict | list)})
    for key, own in keys.items():
        if isinstance(own, dict):
            lines += ["", f"[{key}]", *_assignments(own)]
    for source in keys["noise"]:
        lines += ["", "[[noise]]", *_assignments(source)]
    write_atomically(path, "\n".join(lines) + "\n")
    return notes


def _assignments(keys: Mapping[str, Any]) -> list[str]:
    """JSON's numbers, words and flat lists are TOML's too."""
    rounded = json.loads(
        json.dumps(keys, allow_nan=False), parse_float=lambda text: float(f"{float(text):.8g}")
    )
    return [
        textwrap.fill(f"{key} = {json.dumps(own)}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for key, own in rounded.items()
    ]


def write_traces(path: Path, result: Result, step: float, steps: int, count: int, seed: int) -> list[str]:
    model = model_of(result)
    notes = [*limits_of_model(result), *dephasing_only(result)]
    notes.append(f"The traces hold no noise above {0.5 / step:.3g} Hz, so keep pulses several steps apart.")
    arrays: dict[str, Any] = {
        "time_s": step * (np.arange(steps) + 0.5),
        "b_rad_per_s": noise_traces(model, step, steps, count, seed),
        "notes": np.array(["H = σz·B(t), so the qubit's frequency moves by −B/π in Hz.", *notes]),
        **statics(model),
    }
    np.savez(buffer := io.BytesIO(), **arrays)
    write_atomically(path, buffer.getvalue())
    return notes


def write_embedding(path: Path, result: Result, duration: float) -> list[str]:
    model = model_of(result)
    embedding, parts = markov_embedding(model, duration), NoiseParts.of(model)
    notes = [*limits_of_model(result), *dephasing_only(result)]
    notes.append(
        f"The {len(embedding.modes)} modes give the coherence to {embedding.error:.2g}, under up to "
        f"{PULSE_COUNTS[-1]} π pulses within {duration:.3g} s. Beyond those, their tails set the spectrum."
    )
    if any(mode.omega for mode in embedding.modes):
        notes.append(
            "A mode in the vacuum only absorbs. So a spin lock near its frequency settles to a wrong mean."
        )
    if parts.tones or parts.telegraphs:
        notes.append("Tones and telegraphs are not Gaussian. They are listed apart, and add to b.")
    content = {
        "equation": _EQUATION,
        "duration_s": duration,
        "modes": [
            {
                "coupling_rad_per_s": own.coupling,
                "omega_rad_per_s": own.omega,
                "damping_per_s": own.damping,
                "levels": own.levels,
            }
            for own in embedding.modes
        ],
        "white_per_s": embedding.white,
        "static_std_rad_per_s": math.sqrt(embedding.static_variance),
        "tones": [
            {"amplitude_rad_per_s": own.amplitude, "omega_rad_per_s": own.omega, "phase_rad": own.phase}
            for own in parts.tones
        ],
        "telegraphs": [
            {"amplitude_rad_per_s": own.amplitude, "rate_per_s": own.rate, "upper_probability": own.upper}
            for own in parts.telegraphs
        ],
        "coherence_error": embedding.error,
    }
    write_json(path, content | statics(model) | {"notes": notes})
    return notes


def write_channels(path: Path, result: Result, sequences: Sequence[PulseSequence]) -> list[str]:
    """As a circuit for Stim if the path ends in .stim, and otherwise as JSON."""
    notes = [
        *limits_of_model(result),
        "Twirling leaves out coherent errors and the drift towards |0⟩. The drive is taken as calibrated.",
        "Slow noise ties one channel to the next. So export a whole wait or train, and not its parts.",
        *["The hyperfine splitting is left out."] * ("hyperfine_splitting_hz" in result.estimates),
    ]
    channels: list[dict[str, Any]] = []
    for sequence in sequences:
        chances = pauli_channel(model_of(result), sequence)
        x, y, z = (own.value for own in chances.values())
        channels.append(
            {"name": sequence.name, "duration_s": sequence.duration}
            | with_errors({f"p_{axis}": own for axis, own in chances.items()})
            | {"stim": f"PAULI_CHANNEL_1({x:.6g}, {y:.6g}, {z:.6g}) 0"}
            | {"aer": [["X", x], ["Y", y], ["Z", z], ["I", 1 - x - y - z]]}
        )
    if path.suffix == ".stim":
        lines = [f"{own['stim']}  # {json.dumps(own['name'])}, {own['duration_s']:g} s" for own in channels]
        write_atomically(path, "\n".join([*(f"# {note}" for note in notes), *lines]) + "\n")
    else:
        write_json(path, {"channels": channels, "notes": notes})
    return notes
