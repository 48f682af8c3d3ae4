"""The design for the target `axes`, and the policy that completes other sequences to it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccqns_lab.control.channels import CHANNELS, Channel
from ccqns_lab.control.probes import about, flips, rotary_echo
from ccqns_lab.control.purpose import Purpose
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_pulses
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import ALL_SETTINGS, Count, Measurements
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Spectrum
from ccqns_lab.design.appraisal import leakage
from ccqns_lab.design.policy import Budget
from ccqns_lab.design.result import Design
from ccqns_lab.fitting.search import Findings
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.verdict import Plan
from ccqns_lab.spectra.formula import Given
from ccqns_lab.spectra.noise import Noise

FEWEST_HARMONICS, USUAL_HARMONICS = 3, 8
AXES_TRAINS = "trains about x and y, and rotary echoes"
_ONE_AXIS = "The trains drive one axis alone, so they hardly tell the channels apart."
_NO_ROOM = (
    " The drive's limits leave no room for π pulses about x and y. Give wider ones, as by `--max-rabi-mhz`."
)


def axes_sequences(
    harmonics: int, cycle: float, repetitions: int, limits: DriveLimits
) -> list[PulseSequence]:
    """Up to five for each harmonic, and six at and near 0."""
    if harmonics < FEWEST_HARMONICS:
        raise InputError(
            f"The target `axes` needs at least {FEWEST_HARMONICS} harmonics, but has {harmonics}."
        )
    # Free evolution meets the strongest noise, on two axes at once, so it is kept short.
    trains = {"free": PulseSequence("free", cycle, max(repetitions // 3, 1))}
    # The spectra at 0 would otherwise rest on smoothness across the gap to the first harmonic.
    trains["free_long"] = PulseSequence("free", cycle, max(2 * repetitions // 3, 2))
    for name, axis, cycles in (("quarter_y", "y", 4), ("quarter_x", "x", 4), ("half_y", "y", 2)):
        if count := 2 * repetitions // (3 * cycles):
            trains[name] = about(axis, flips("cpmg", 2, cycles * cycle, count, limits))
    trains["rotary0"] = rotary_echo(1, cycle * max(repetitions // 2, 1), min(repetitions, 2), limits)
    for harmonic in reversed(range(1, harmonics)):
        trains |= {f"{kind}{harmonic}": each for kind, each in _at(harmonic, cycle, repetitions, limits)}
    return [replace(trains[name], name=name) for name in sorted(trains, key=lambda name: (name[:-1], name))]


def _at(
    harmonic: int, cycle: float, repetitions: int, limits: DriveLimits
) -> Iterator[tuple[str, PulseSequence]]:
    cpmg = flips("cpmg", 2 * harmonic, cycle, repetitions, limits)
    lock = replace(cpmg, pulses=spin_lock_pulses(harmonic, cycle, limits))
    yield from ((f"cpmg_{axis}", about(axis, cpmg)) for axis in "yx")
    yield f"lock_{'xy'[harmonic % 2]}", about("xy"[harmonic % 2], lock)
    yield "rotary", rotary_echo(harmonic, cycle, repetitions, limits)
    # Re S_xy shows under pulses about x + y, and Im S_xy under XY4, which turns x into y.
    if harmonic % 2 == 0:
        yield "cpmg_xy", about("xy", cpmg)
    else:
        with suppress(InputError):
            yield "xy4_", flips("xy4", harmonic, cycle, repetitions, limits)


@serial_algebra
def design_axes(harmonics: int, *, cycle: float, repetitions: int, limits: DriveLimits, shots: int) -> Design:
    """Its errors are those of a free value at each harmonic. The fit's smoothness only lowers them."""
    sequences = axes_sequences(harmonics, cycle, repetitions, limits)
    rows = (Count(sequence.name, *setting, shots, 0) for sequence in sequences for setting in ALL_SETTINGS)
    data = TomographyLikelihood(sequences, Measurements(rows))
    omega, readout = (
        np.linspace(0, 2 * np.pi / cycle * (harmonics - 1), harmonics),
        data.nuisance_priors[0].means[0],
    )

    def nominal(channel: Channel) -> Given:
        level, corner = data.usual_share(channel) / (cycle * repetitions), harmonics * omega[1] / 4
        return Given(lambda at: level / (1 + (at / corner) ** 2), channel)

    noise = Noise.of(*(given := list(map(nominal, CHANNELS.values()))))
    linear = data.with_shots(shots, noise, readout).linearise(noise, readout)
    edges = np.concatenate([[0], omega + omega[1] / 2, data.bins.edges[-1:]])
    columns = np.hstack([linear.along_boxes(channel, edges[:-1], edges[1:]) for channel in CHANNELS.values()])
    sizes = np.linalg.norm(columns, axis=0)
    errors = (np.linalg.norm(np.linalg.pinv(columns / sizes), axis=1) / sizes).reshape(len(CHANNELS), -1)
    expected = [
        Spectrum(each.channel.quantity, "comb", omega, np.asarray(each.function(omega)), own[:-1])
        for each, own in zip(given, errors, strict=True)
    ]
    return Design(
        target="axes",
        sequences=tuple(sequences),
        figures={
            f"shot_error_{each.quantity}": float(np.linalg.norm(each.stderr) / np.linalg.norm(each.value))
            for each in expected
        },
        matrices=(),
        leakage=np.array(
            [leakage(sequence, harmonics * round(sequence.cycle / cycle)) for sequence in sequences]
        ),
        expected=tuple(expected[:-1]),
    )


def axes_requests(
    cycle: float, repetitions: int, harmonics: int, shots: int, budget: Budget
) -> list[Request]:
    """The design, with as many of these harmonics as the limits allow. Empty if they allow too few."""
    for count in range(harmonics, FEWEST_HARMONICS - 1, -1):
        with suppress(InputError):
            return [
                Request(
                    replace(sequence, name=Purpose("axes", budget.round).name(sequence.name)),
                    shots,
                    budget.round,
                    "axes",
                )
                for sequence in axes_sequences(count, cycle, repetitions, budget.limits)
            ]
    return []


def drives_two_axes(sequences: Sequence[PulseSequence]) -> bool:
    doubled = np.exp([2j * pulse.phase for sequence in sequences for pulse in sequence.pulses if pulse.area])
    return bool(doubled.size and np.abs(doubled - doubled[0]).max() > 1)


class AxesPolicy:
    """Asks once for the whole design, in the band of trains that drive one axis. No budget counts it."""

    def plan(self, found: Findings, budget: Budget) -> Plan:
        if (part := found.suspected.part(TomographyLikelihood)) is None:
            return Plan()
        data = part[0]
        if drives_two_axes(data.sequences) or any(
            sequence.purpose.role == "axes" for sequence in data.sequences
        ):
            return Plan()
        cycle, repetitions = Counter(
            (sequence.cycle, sequence.repetitions) for sequence in data.sequences
        ).most_common(1)[0][0]
        top = np.median(sorted(train.weight_quantile(0.5) for train in data.response.trains)[-3:])
        harmonics = int(np.clip(np.ceil(top * cycle / (2 * np.pi)) + 1, FEWEST_HARMONICS, USUAL_HARMONICS))
        requests = (
            axes_requests(cycle, repetitions, harmonics, data.usual_shots, budget) if budget.left else []
        )
        action = f"measure {AXES_TRAINS}" if requests else None
        advice = _NO_ROOM * bool(budget.left and not requests)
        return Plan(tuple(requests), True, (_ONE_AXIS + advice,), action, may_cure=True)
