"""Plays the programs in this folder through LabOne Q. `ccqns export` wrote this file.

    from functools import partial
    from ccqns_counts import measure
    from ccqns_laboneq import acquire

    measure(partial(acquire, session), shots=10_000)

The session's device setup gives the frequencies, ranges and delays. Its drive must be modulated in hardware.
"""

import math
from typing import Any

import numpy as np
from laboneq import simple as lq
from numpy.typing import NDArray

ROLES = ("drive", "measure", "acquire")
# The sequencers of every kind of setup meet on this many samples of the drive.
_COMMON_GRID = 32


def acquire(
    session: Any, program: dict[str, Any], settings: dict[str, Any], shots: int, *, kernel: Any = None
) -> NDArray[Any]:
    """I + iQ of each shot, shape (shots, circuits). `kernel` replaces the square integration weights."""
    experiment = build(session.device_setup, program, settings, shots, kernel=kernel)
    compiled = session.compile(experiment)
    require_sample_rate(compiled, settings["sample_rate_hz"])
    return run(session, compiled, len(program["circuits"]))


def build(
    setup: Any, program: dict[str, Any], settings: dict[str, Any], shots: int, *, kernel: Any = None
) -> Any:
    """The experiment. Each shot is initialisation, reset, drive and readout, and the circuits take turns."""
    rate = settings["sample_rate_hz"]
    # LabOne Q's samples stand for I cos ωt + Q sin ωt, so Q changes its sign.
    pulses = [
        lq.pulse_library.sampled_pulse(
            (np.array(wave["i"]) - 1j * np.array(wave["q"])) / program["levels"], uid=f"ccqns_{index}"
        )
        for index, wave in enumerate(program["waves"])
    ]
    duration = settings["readout_duration_ns"] * 1e-9
    tone = lq.pulse_library.const(uid="ccqns_tone", length=duration, amplitude=settings["readout_amplitude"])
    kernel = lq.pulse_library.const(uid="ccqns_kernel", length=duration) if kernel is None else kernel
    init, reset = (
        math.ceil(seconds * rate / _COMMON_GRID - 1e-6) * _COMMON_GRID / rate
        for seconds in (settings["init_duration_ns"] * 1e-9, settings["reset_time_us"] * 1e-6)
    )
    experiment = lq.Experiment(
        signals=[lq.ExperimentSignal(role, map_to=logical_signal(setup, settings[role])) for role in ROLES]
    )
    with experiment.acquire_loop_rt(
        count=shots,
        averaging_mode=lq.AveragingMode.SINGLE_SHOT,
        acquisition_type=lq.AcquisitionType.INTEGRATION,
    ):
        for index, loops in enumerate(program["circuits"]):
            if init:
                with experiment.section(uid=f"init_{index}", trigger={"drive": {"state": 1}}):
                    experiment.delay("drive", init)
            with experiment.section(uid=f"drive_{index}"):
                experiment.delay("drive", reset)
                # A sweep would pad each pass to the sequencer's grid, so loops are written out.
                for step in (step for loop in loops for step in loop["steps"] * loop["repeats"]):
                    if "play" in step:
                        experiment.play("drive", pulses[step["play"]])
                    else:
                        experiment.delay("drive", step["wait"] / rate)
            with experiment.section(uid=f"readout_{index}"):
                experiment.reserve("drive")
                experiment.play("measure", tone)
                experiment.acquire("acquire", handle=f"circuit_{index}", kernel=kernel)
    return experiment


def logical_signal(setup: Any, name: str) -> Any:
    """The signal "group/line" of the device setup."""
    known = {
        signal.uid: signal
        for group in setup.logical_signal_groups.values()
        for signal in group.logical_signals.values()
    }
    if name not in known:
        raise ValueError(f"A signal must be one of {', '.join(known)}, but is {name!r}.")
    return known[name]


def require_sample_rate(compiled: Any, rate: float) -> None:
    """LabOne Q plays samples at whatever rate the instrument has."""
    rates = {
        initialization.config.sampling_rate
        for initialization in compiled.scheduled_experiment.recipe.initializations
    }
    if rate not in rates:
        found = ", ".join(f"{each / 1e9:g}" for each in sorted(filter(None, rates)))
        raise ValueError(f"The drive must run at {rate / 1e9:g} GS/s, but the setup runs at {found} GS/s.")


def run(session: Any, compiled: Any, circuits: int) -> NDArray[Any]:
    results = session.run(compiled)
    if results.execution_errors:
        raise RuntimeError(f"LabOne Q reports: {results.execution_errors[0][-1]}")
    return np.stack([np.ravel(results.get_data(f"circuit_{index}")) for index in range(circuits)], axis=1)
