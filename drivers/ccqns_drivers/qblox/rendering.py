"""What configured Qblox sequencers would play, according to q1simulator."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from q1simulator import Cluster

from ccqns_drivers.controller import InstrumentError
from ccqns_lab.core.arrays import Complexes

_FULL_SCALE_VOLTS = {"QCM": 2.5, "QRM": 0.5, "QCM-RF": 3.3, "QRM-RF": 3.3}
_LONGEST_NS = 200_000_000


def render(
    sequencers: Sequence[Any], kinds: Mapping[int, str], *, skip_loop: str
) -> tuple[list[Complexes], list[int]]:
    """Each sequencer's envelope as a fraction of full scale, and when the last one starts each acquisition.

    Both count in ns from the synchronisation.

    Args:
        sequencers: Sequencers of a `qblox_instruments.Cluster`, whose settings and uploads are copied.
        kinds: The type of module in each slot.
        skip_loop: The label of a loop that is to run only once.
    """
    # q1simulator knows no QRC, so each sequencer gets a module of its own, and an RF one stands in for that.
    own = [kinds[sequencer.parent.slot_idx] for sequencer in sequencers]
    stand_ins = ["QCM-RF"] * (len(own) - 1) + ["QRM-RF"]
    modules = {slot: stand_ins[slot - 1] if kind == "QRC" else kind for slot, kind in enumerate(own, 1)}
    simulator = Cluster("ccqns_q1simulator", modules)
    try:
        simulator.config("skip_loops", (skip_loop,))
        simulator.config("max_render_time", _LONGEST_NS)
        twins = [
            _twin(sequencer, simulator.submodules[f"module{slot}"])
            for slot, sequencer in enumerate(sequencers, 1)
        ]
        simulator.start_sequencer()
        for twin in twins:
            _wait_for(twin)
        envelopes = [_envelope(twin, _FULL_SCALE_VOLTS[modules[twin.parent.slot_idx]]) for twin in twins]
        return envelopes, [int(times[1]) for times, *_ in twins[-1].get_acquisition_windows()]
    finally:
        simulator.stop_sequencer()
        simulator.close()


def _twin(sequencer: Any, module: Any) -> Any:
    twin, is_qrc = module.sequencers[0], sequencer.parent.is_qrc_type
    if is_qrc:
        twin.connect_out0("IQ")
    for name, parameter in twin.parameters.items():
        if name in sequencer.parameters and not name.startswith(("trigger", *["connect"] * is_qrc)):
            value = sequencer.parameters[name].cache.get(get_if_invalid=False)
            if value is not None:
                parameter.set(value)
    twin.mod_en_awg(False)  # The qubit is simulated in the rotating frame.
    twin.arm_sequencer()
    return twin


def _wait_for(twin: Any) -> None:
    while (status := twin.get_sequencer_status()).state.name != "STOPPED":
        time.sleep(0.002)
    if status.err_flags:
        raise InstrumentError(f"q1simulator reports {', '.join(flag.name for flag in status.err_flags)}.")


def _envelope(twin: Any, volts: float) -> Complexes:
    output = twin.get_output()
    return (output["I"].data + 1j * output["Q"].data) / volts
