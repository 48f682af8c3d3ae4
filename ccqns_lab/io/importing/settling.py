"""Which experiments of a file are read, and how: as the user says, or the file, or else by asking."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ccqns_lab.core.coordinates import QUBIT, qubit_key
from ccqns_lab.core.decays import DECAY_FAMILIES
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS
from ccqns_lab.io.further_columns import DATES
from ccqns_lab.io.importing.asking import Unsaid, listed_arrays, listed_datasets
from ccqns_lab.io.importing.dataset import Choices, Dataset
from ccqns_lab.io.importing.meaning import best_guess, family_in, other_experiment, plays
from ccqns_lab.io.text import Place, quoted

_PULSES = {"t1": 0, "ramsey": 0, "spin_lock": 0, "echo": 1, "hahn": 1}
_SAME_FAMILY = {"hahn": "echo"}
# These give a dataset for each qubit of one experiment.
_BY_QUBIT = ("qibocal", "qiskit-experiments")


def chosen_datasets(datasets: Sequence[Dataset], given: Choices, place: Place) -> list[Dataset]:
    """Those that are asked for. Or all the decays, if each qubit has just one of each kind."""
    if given.dataset is not None:
        found = [
            dataset for dataset in datasets if given.dataset in (dataset.name, dataset.name.partition(".")[0])
        ]
        on_qubit = [own for own in datasets if own.qubit and qubit_key(own.qubit) == qubit_key(given.dataset)]
        if found and on_qubit and on_qubit[0] not in found:
            place.warn(
                f"The dataset {given.dataset} is that of {found[0].qubit}. For the qubit, give "
                f"--dataset {on_qubit[0].qubit}."
            )
        titled = [dataset for dataset in datasets if given.dataset in dataset.title.split(", ")]
        if not found and len({(dataset.qubit, dataset.said.family) for dataset in titled}) == 1:
            return titled
        found = found or on_qubit or titled
        if not found:
            cause = f"--dataset must name one of the file's datasets, but is {quoted(given.dataset)}."
            raise Unsaid(f"{place}: {cause} {listed_datasets(datasets)}", given.made | {"dataset": "NAME"})
        datasets = found
    qubits = Counter(dataset.coordinates.get(QUBIT) for dataset in datasets)
    families = {dataset.said.family for dataset in datasets}
    if len(datasets) == 1 or (
        datasets[0].program in _BY_QUBIT
        and len(qubits) == len(datasets)
        and None not in qubits
        and (len(families) == 1 or not given.family)
    ):
        return list(datasets)
    decays = [dataset for dataset in datasets if dataset.said.family]
    if given.family:
        decays = [
            decay for decay in decays if decay.said.family == _SAME_FAMILY.get(given.family, given.family)
        ]
    kinds = {(decay.said.family, decay.said.pulses, decay.qubit) for decay in decays}
    shared = given.made.keys() - {"dataset", "where", "pulse_width", "calibration_points"}
    on_qubits = {decay.qubit for decay in decays}
    if (
        0 < len(kinds) == len(decays)
        and (len(on_qubits) == 1 or (datasets[0].program in _BY_QUBIT and all(on_qubits)))
        and not (shared and len(decays) > len(on_qubits))
    ):
        if others := len(datasets) - len(decays):
            place.warn(
                f"Of its datasets only {', '.join(quoted(decay.name) for decay in decays)} is read, "
                f"and not the other {others}. --dataset names one."
            )
        return decays
    cause = f"--dataset must name the experiment to read, as the file has {len(datasets)}."
    last = (decays or datasets)[-1].name
    raise Unsaid(f"{place}: {cause} {listed_datasets(datasets)}", given.made | {"dataset": last})


def settled(dataset: Dataset, given: Choices, place: Place) -> Choices:
    """All the choices that points need. Raises `Unsaid` with every one that is missing."""
    said, other = dataset.said, other_experiment([dataset.title])
    if other and not given.family:
        raise InputError(
            "The experiment must be a decay under one of our families, but its title "
            f"{quoted(dataset.title)} names {other}. If the title is wrong, give --family."
        )
    if other:
        place.warn(f"It is read as {given.family} as asked, although its title names {other}.")
    if given.family and said.family and _PULSES.get(given.family) != _PULSES.get(said.family):
        said = replace(said, pulses=None)
    if said.family is None and isinstance(place.source, Path):
        said = replace(said, family=family_in([place.source.stem]))
        doubt = f"It is read as {said.family}, which only the file's name says. --family says otherwise."
        dataset = replace(dataset, doubts={**dataset.doubts, **({"family": doubt} if said.family else {})})
    choices = given.over(said)
    missing: dict[str, Any] = {}
    causes = []
    is_counted = bool(choices.spacing and isinstance(choices.pulses, str))
    if is_counted and not given.time:
        choices = replace(choices, time=None)
    if not ((choices.time or is_counted) and (choices.signal or choices.ones)):
        causes.append("The swept time and the signal must be named, as the file does not mark them.")
        guess = best_guess(dataset)
        readout = ("signal", "quadrature", "phase", "stderr", "ones", "shots")
        skipped = readout if given.made.keys() & {*readout, "minus"} or choices.signal else ()
        missing = {"time": "NAME", **({} if "ones" in guess or choices.ones else {"signal": "NAME"})}
        missing |= {key: name for key, name in guess.items() if key not in skipped}
        missing = {
            key: name
            for key, name in missing.items()
            if key not in choices.made and not (key == "time" and is_counted)
        }
        choices = replace(choices, **{key: name for key, name in missing.items() if name != "NAME"})
    choices = _completed(dataset, choices)
    for name, placeholder, cause in _open(dataset, choices):
        missing[name] = placeholder
        causes.append(cause)
    if causes:
        own = (
            {"dataset": dataset.name} if dataset.name and dataset.program not in ("table", *_BY_QUBIT) else {}
        )
        # Only their names mark QICK's arrays, so the user gets to check them.
        if dataset.program == "QICK" and not given.signal:
            own |= {
                role: getattr(choices, role)
                for role in ("time", "signal", "quadrature")
                if role in choices.made
            }
        raise Unsaid(f"{place}: {' '.join(causes)}\n{listed_arrays(dataset)}", own | given.made | missing)
    for doubt in _doubts(dataset, given, choices):
        place.warn(doubt)
    return replace(choices, swept=choices.swept or "total")


def _completed(dataset: Dataset, choices: Choices) -> Choices:
    """With what follows from the other choices, and from the names and units of the arrays."""
    family, pulses = choices.family, choices.pulses
    if choices.spacing:
        family = "cpmg" if family in (None, "echo", "hahn") else family
        if (
            family in (*_PULSES, "uhrig")
            or not isinstance(pulses or "", str)
            or choices.swept not in (None, "total")
        ):
            raise InputError(
                "A fixed spacing must be that of an even train, whose total time or array of pulse counts is "
                "swept, but --family, --pulses or --swept says otherwise."
            )
        choices = replace(choices, swept="total")
    if family is None and pulses is not None:
        family = None if pulses == 0 else "echo" if pulses == 1 else "cpmg"
    if family == "ramsey" and pulses:
        raise InputError(f"pulses must be 0 for Ramsey, but is {pulses}.")
    if family in ("t1", "spin_lock"):
        pulses = 0
    if pulses is None and family:
        swept = [
            name
            for name, array in dataset.arrays.items()
            if array.is_swept and plays(dataset, name, "pulses")
        ]
        pulses = _PULSES.get(family, swept[0] if len(swept) == 1 else None)
    found: dict[str, Any] = {"family": family, "pulses": pulses}
    if choices.time:
        unit, words = dataset.unit(choices.time), dataset.words(choices.time)
        if unit == DATES:
            raise InputError(
                f"The swept time must be a span of time, but {quoted(choices.time)} holds dates."
            )
        known = UNITS["frequency" if choices.swept == "frequency" else "time"]
        asked = None if dataset.array(choices.time).has_time_type else choices.time_unit
        found["time_unit"] = next((own for own in (asked or unit,) if own in known), None)
        by_name = next((word for word in ("total", "spacing") if f" {word} " in words), None)
        # Qudi's methods sweep τ, which is each wait of an echo, and the spacing of a train.
        by_qudi = {"echo": "half-spacing", "hahn": "half-spacing"}.get(family or "", "spacing")
        found["swept"] = choices.swept or by_name or (by_qudi if dataset.program == "Qudi" else None)
    if choices.phase and dataset.unit(choices.phase) in ("deg", "rad"):
        found["phase_unit"] = choices.phase_unit or dataset.unit(choices.phase)
    if pulses == 0 and choices.swept == "frequency":
        raise InputError(f"A swept frequency must be that of a train of pulses, but the family is {family}.")
    if pulses == 0:
        found |= {"swept": "total", "pulse_width": None}
    return replace(choices, **found)


def _open(dataset: Dataset, choices: Choices) -> Iterator[tuple[str, str, str]]:
    """Each missing choice, with a placeholder and a sentence."""
    if not choices.time_unit and (choices.time or not choices.spacing):
        unit = dataset.unit(choices.time) if choices.time else ""
        stated = f"gives {quoted(unit)}" if unit else "does not give it"
        units = "Hz, kHz or MHz" if choices.swept == "frequency" else "ns, us, ms or s"
        cycles = "For clock cycles of 4 ns, give ns and --time-scale 4."
        yield "time_unit", "UNIT", f"The time's unit must be {units}, but the file {stated}. {cycles}"
    if choices.phase and not choices.phase_unit:
        yield "phase_unit", "UNIT", "The phase's unit must be deg or rad, but the file does not give it."
    if choices.ones and not choices.shots:
        yield "shots", "N", "Ones must come with their shots, as a number or an array."
    if not choices.family:
        titled = f"its title {quoted(dataset.title)} does not" if dataset.title else "the file does not"
        yield (
            "family",
            "FAMILY",
            f"The family must be one of {', '.join(DECAY_FAMILIES)}, but {titled} say which.",
        )
    elif choices.pulses is None and not choices.spacing:
        yield "pulses", "N", "The number of π pulses must be given, as the file does not say it."
    # Bruker's axis of an echo is τ or 2τ, as the pulse program has it.
    is_open = choices.pulses != 1 or dataset.program == "Bruker"
    if choices.family and is_open and not choices.swept and choices.time:
        yield "swept", "WHAT", "--swept must say if the time is the total, the spacing or the half-spacing."
    if choices.family == "spin_lock" and not choices.rabi:
        yield "rabi", "X", "A spin lock must have a Rabi rate."


def _doubts(dataset: Dataset, given: Choices, choices: Choices) -> Iterator[str]:
    yield from (doubt for name, doubt in dataset.doubts.items() if name not in given.made)
    if not choices.time:
        return
    time, said = choices.time, dataset.said
    stated = said.time_unit if time == said.time and said.time_unit else dataset.unit(time)
    if given.time_unit not in (None, choices.time_unit):
        yield f"The time has its unit in its type, so {given.time_unit} is not applied."
    if stated in UNITS["time"] and stated != choices.time_unit and "time_unit" not in dataset.doubts:
        yield f"The time is read in {choices.time_unit} as asked, although the file says {stated}."
    if (
        given.family
        and said.family
        and {given.family, said.family} & {"t1", "ramsey"}
        and given.family != said.family
        and "family" not in dataset.doubts
    ):
        yield f"It is read as {given.family} as asked, although the file says {said.family}."
    if choices.pulses != 1:
        return
    may_be_half = dataset.program == "QICK" or re.search(" (taus?|τ) ", dataset.words(time))
    if choices.swept == "spacing" or (not choices.swept and may_be_half):
        yield (
            "The time is read as the whole length of the echo. If it is each of the two waits, "
            "give --swept half-spacing, or else --swept total."
        )
    elif choices.swept == "half-spacing" and not given.swept:
        yield (
            "The time is read as each of the echo's two waits, as in Qudi's own sequence. "
            "If it is their sum, give --swept total."
        )
