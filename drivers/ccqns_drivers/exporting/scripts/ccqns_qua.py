"""Plays the programs in this folder on a Quantum Machines OPX. `ccqns export` wrote this file.

    from functools import partial
    from ccqns_counts import measure
    from ccqns_qua import acquire

    measure(partial(acquire, manager, config), shots=10_000)

Your configuration gives the frequencies, the mixers and the readout pulse. It is not changed. One quantum
machine is opened for all programs, and is left open, as closing resets the DC offsets. `close()` closes it.
"""

import copy
import json
import math
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qm import qua

_CLOCK_NS = 4
_FEWEST_CLOCKS = 4
_FOLDER = Path(__file__).parent
_opened: dict[str, Any] = {}


def acquire(
    manager: Any, config: dict[str, Any], program: dict[str, Any], settings: dict[str, Any], shots: int
) -> NDArray[Any]:
    """I + iQ of each shot, shape (shots, circuits)."""
    _require_names(config, settings)
    results = _machine(manager, config, settings).execute(build(program, settings, shots)).result_handles
    results.wait_for_all_values()
    in_phase, quadrature = (np.asarray(results.get(name).fetch_all(flat_struct=True)) for name in "IQ")
    return (in_phase + 1j * quadrature).reshape(-1, len(program["circuits"]))


def close() -> None:
    """Close the quantum machine, which sets the DC offsets of its outputs to zero."""
    if machine := _opened.pop("machine", None):
        machine.close()


def _machine(manager: Any, config: dict[str, Any], settings: dict[str, Any]) -> Any:
    """It has the pulses of every program in this folder. Only another configuration opens another."""
    wanted = id(manager), settings["drive"], settings["programs"], _plain(config)
    if (
        "machine" in _opened
        and hasattr(manager, "list_open_qms")
        and _opened["machine"].id not in manager.list_open_qms()
    ):
        _opened.clear()
    if "machine" not in _opened or _opened["wanted"] != wanted:
        close()
        for name in settings["programs"]:
            config = with_pulses(config, json.loads((_FOLDER / name).read_text(encoding="utf-8")), settings)
        _opened.update(machine=manager.open_qm(config, close_other_machines=False), wanted=wanted)
    return _opened["machine"]


def _plain(value: Any) -> Any:
    """A copy that can be compared, with lists for arrays."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple | np.ndarray) else value


def _pulse_names(program: dict[str, Any]) -> list[str]:
    """By their samples, so that programs share equal pulses and no others."""
    return [
        f"ccqns_{blake2b(json.dumps(wave).encode(), digest_size=8).hexdigest()}" for wave in program["waves"]
    ]


def with_pulses(config: dict[str, Any], program: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """A copy of the configuration in which the drive has the program's pulses."""
    _require_names(config, settings)
    config = copy.deepcopy(config)
    drive = config["elements"][settings["drive"]]
    full_scale = 1.0 if "MWInput" in drive else 0.5
    for name, wave in zip(_pulse_names(program), program["waves"], strict=True):
        for path in "iq":
            config.setdefault("waveforms", {})[f"{name}_{path}"] = {
                "type": "arbitrary",
                "samples": [level * full_scale / program["levels"] for level in wave[path]],
                # The default lets the OPX compress a pulse, with errors that a train would add up.
                "max_allowed_error": 0.0,
            }
        waveforms = {"I": f"{name}_i", "Q": f"{name}_q"}
        config["pulses"][name] = {"operation": "control", "length": len(wave["i"]), "waveforms": waveforms}
        drive.setdefault("operations", {})[name] = name
    return config


def build(program: dict[str, Any], settings: dict[str, Any], shots: int) -> Any:
    """The QUA program. Each shot is initialisation, reset, drive and readout, and the circuits take turns."""
    drive, readout, pulses = settings["drive"], settings["readout"], _pulse_names(program)
    cos, sin, minus_sin = (settings[name] for name in ("cos", "sin", "minus_sin"))
    with qua.program() as experiment:
        shot, cycle = qua.declare(int), qua.declare(int)
        in_phase, quadrature = qua.declare(qua.fixed), qua.declare(qua.fixed)
        streams = qua.declare_output_stream(), qua.declare_output_stream()
        with qua.for_(shot, 0, shot < shots, shot + 1):
            for loops in program["circuits"]:
                if settings["init_duration_ns"]:
                    duration = _clocks(settings["init_duration_ns"])
                    qua.play(settings["init_operation"], settings["init"], duration=duration)
                    qua.align()
                qua.wait(_clocks(settings["reset_time_us"] * 1e3), drive)
                if loops:
                    # A gap would lengthen a cycle, so the OPX is told to refuse any.
                    with qua.strict_timing_():
                        for loop in loops:
                            _play_loop(loop, drive, pulses, cycle)
                qua.align()
                qua.measure(
                    settings["readout_operation"],
                    readout,
                    qua.dual_demod.full(cos, sin, in_phase),
                    qua.dual_demod.full(minus_sin, cos, quadrature),
                )
                qua.save(in_phase, streams[0])
                qua.save(quadrature, streams[1])
                qua.align()
        with qua.stream_processing():
            streams[0].save_all("I")
            streams[1].save_all("Q")
    return experiment


def _play_loop(loop: dict[str, Any], drive: str, pulses: list[str], cycle: Any) -> None:
    if loop["repeats"] > 1:
        with qua.for_(cycle, 0, cycle < loop["repeats"], cycle + 1):
            _play_loop(loop | {"repeats": 1}, drive, pulses, cycle)
        return
    for step in loop["steps"]:
        if "play" in step:
            qua.play(pulses[step["play"]], drive)
        else:
            qua.wait(step["wait"] // _CLOCK_NS, drive)


def _clocks(nanoseconds: float) -> int:
    return max(math.ceil(nanoseconds / _CLOCK_NS - 1e-6), _FEWEST_CLOCKS)


def _require_names(config: dict[str, Any], settings: dict[str, Any]) -> None:
    """The vendor's package does not check them, and the OPX would only do so after connecting."""

    def found(role: str, among: dict[str, Any]) -> Any:
        if settings[role] not in among:
            raise ValueError(f"{role} must be one of {', '.join(among)}, but is {settings[role]!r}.")
        return among[settings[role]]

    elements = config["elements"]
    if not {"mixInputs", "MWInput", "RF_inputs"} & set(found("drive", elements)):
        raise ValueError(f"The drive must take I and Q, but {settings['drive']!r} has a single input.")
    pulse = config["pulses"][found("readout_operation", found("readout", elements).get("operations", {}))]
    for role in ("cos", "sin", "minus_sin"):
        found(role, pulse.get("integration_weights", {}))
    if settings["init_duration_ns"]:
        found("init_operation", found("init", elements).get("operations", {}))
