"""The `[[sequences]]` tables of a protocol, which add up."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt

from ccqns_lab.control.families import standard_sequence
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_lab.core.options import DriveLimits, Target
from ccqns_lab.io.sequences import paper_sequences, read_sequences
from ccqns_lab.io.settings import StrictModel


@dataclass(frozen=True)
class Context:
    """What a source takes from the rest of its protocol. `stretch` lengthens a bundled one's cycles."""

    folder: Path
    target: Target
    limits: DriveLimits | None
    shots: int
    client: Any
    stretch: float = 1.0


def as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


class _Source(StrictModel):
    shots: int | None = Field(default=None, ge=1, le=caps.SHOTS)


class PaperSource(_Source):
    """`s1` to `s8` of arXiv:2604.07682."""

    kind: Literal["paper"]
    refine: bool = False

    def build(self, context: Context) -> Sequence[PulseSequence]:
        return [_stretched(sequence, context.stretch) for sequence in paper_sequences(refine=self.refine)]


def _stretched(sequence: PulseSequence, factor: float) -> PulseSequence:
    pulses = (
        replace(pulse, start=factor * pulse.start, width=factor * pulse.width) for pulse in sequence.pulses
    )
    return replace(sequence, cycle=factor * sequence.cycle, pulses=tuple(pulses))


class FileSource(_Source):
    kind: Literal["file"]
    path: str

    def build(self, context: Context) -> Sequence[PulseSequence]:
        return read_sequences(context.folder / self.path)


class FamilySource(_Source):
    """One sequence of a standard family for each order and cycle time. Either may be a list."""

    kind: Literal["family"]
    family: str
    cycle_ns: Annotated[tuple[PositiveFloat, ...], BeforeValidator(as_list), Field(min_length=1)]
    order: Annotated[tuple[PositiveInt, ...], BeforeValidator(as_list), Field(min_length=1)] = (1,)
    repetitions: int = Field(default=1, ge=1, le=caps.REPETITIONS)

    def build(self, context: Context) -> Sequence[PulseSequence]:
        caps.require_at_most("The number of sequences", len(self.order) * len(self.cycle_ns), caps.SEQUENCES)
        return [self._one(order, cycle, context) for order in self.order for cycle in self.cycle_ns]

    def _one(self, order: int, cycle_ns: float, context: Context) -> PulseSequence:
        made = standard_sequence(
            self.family,
            cycle=cycle_ns / 1e9,
            order=order,
            repetitions=self.repetitions,
            limits=context.limits,
        )
        return replace(made, name=f"{made.name}_{self.repetitions}x{cycle_ns:.10g}ns")


class DesignSource(_Source):
    """What `ccqns design` would give. `target` defaults to the protocol's."""

    kind: Literal["design"]
    harmonics: int = Field(ge=1, le=caps.HARMONICS)
    target: Target | None = None
    cycle_ns: float = Field(default=960, gt=0)
    repetitions: int = Field(default=10, ge=1, le=caps.REPETITIONS)
    seed: int = Field(default=0, ge=0)

    def build(self, context: Context) -> Sequence[PulseSequence]:
        from ccqns_lab.design.request import design_sequences

        made = design_sequences(
            self.target or context.target,
            self.harmonics,
            cycle=context.stretch * self.cycle_ns / 1e9,
            repetitions=self.repetitions,
            limits=context.limits or DriveLimits(),
            seed=self.seed,
            shots=context.shots,
            client=context.client,
        )
        for doubt in made.warnings:
            warnings.warn(doubt, DoubtfulResult, stacklevel=2)
        return made.sequences


Source = Annotated[PaperSource | FileSource | FamilySource | DesignSource, Field(discriminator="kind")]
