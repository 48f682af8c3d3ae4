"""From the data that a user gives to the one search of them. Every target starts here."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

from ccqns_lab.control.channels import CHANNELS, CROSS_CHANNELS, DEPHASING, Channel, CrossChannel
from ccqns_lab.control.pairs import as_pair
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.timed import Record
from ccqns_lab.fitting.multistart import Multistart
from ccqns_lab.fitting.repeats import decay_likelihood
from ccqns_lab.fitting.search import Findings, search
from ccqns_lab.io.arguments import unit_doubts
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.first_look import FirstLook
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.measured import measured_sequences, usable_sequences
from ccqns_lab.likelihoods.pairs import PairLikelihood
from ccqns_lab.likelihoods.record import NothingRecorded, QubitRecordLikelihood, RecordLikelihood
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.spectra.formula import checked_components
from ccqns_lab.spectra.pair import BOTH, QUBITS

_TERMS: dict[str, Sequence[Channel | CrossChannel]] = {
    "axes": (*dict.fromkeys((DEPHASING, *CHANNELS.values())), *CROSS_CHANNELS.values()),
    "cross": (*QUBITS, BOTH),
}


def findings(
    sequences: Sequence[PulseSequence],
    measurements: Measurements | None,
    options: AnalysisOptions,
    decays: Sequence[DecayPoint] = (),
    records: Sequence[Record] = (),
) -> Findings:
    """One model of all these data. For the target `cross`, the records are qubit 0's and then qubit 1's."""
    parts, warnings = list[Likelihood](), list(unit_doubts(sequences, decays))
    if measurements is not None:
        measured, left_out = measured_sequences(sequences, measurements)
        parts, warnings = list(_trains(measured, measurements)), [*warnings, *left_out]
    parts += [decay_likelihood(decays)] if decays or not (parts or records) else []
    try:
        if options.target == "cross":
            parts += [QubitRecordLikelihood([record], qubit) for qubit, record in enumerate(records)]
        elif records:
            parts.append(RecordLikelihood(records, alone=not parts))
    except NothingRecorded as reason:
        if not parts:
            raise
        warnings.append(f"The record is left out. {reason}")
    of_auto = any(isinstance(part, LadderLikelihood) for part in parts)
    target = (
        "axes" if of_auto and any(train.purpose.role == "axes" for train in sequences) else options.target
    )
    held = {"relaxation": 1 / options.t1} if options.t1 else {}
    starts = Multistart(
        reduce(add, parts), _TERMS.get(target, (DEPHASING,)), held, checked_components(options.components)
    )
    effects = [Effect.NON_GAUSSIAN] if target in ("quantum", "bispectrum") else []
    found = search(starts, effects, max_evaluations=options.max_evaluations)
    return replace(found, warnings=(*warnings, *found.warnings))


def _trains(measured: Sequence[PulseSequence], measurements: Measurements) -> Iterator[Likelihood]:
    if measurements.are_of_pair:
        yield PairLikelihood(list(map(as_pair, measured)), measurements)
        return
    if others := [sequence for sequence in measured if not sequence.purpose.kind]:
        rows = measurements.select(sequence.name for sequence in others)
        yield TomographyLikelihood(usable_sequences(others, rows)[0], rows)
    if ladder := [sequence for sequence in measured if sequence.purpose.kind]:
        yield LadderLikelihood(ladder, measurements, FirstLook.at(ladder, measurements))
