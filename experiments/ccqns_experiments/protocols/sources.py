"""The `[[sequences]]` tables of a protocol, which add up."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ccqns_lab import caps
from ccqns_lab.analysis.options import Target
from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.control.paper import paper_sequences
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.errors import DoubtfulResult
from ccqns_lab.formats.sequences import read_sequences
from ccqns_lab.formats.settings import StrictModel


@dataclass(frozen=True)
class Context:
    """What a source takes from the rest of its protocol."""

    folder: Path
    target: Target
    limits: DriveLimits | None
    shots: int
    client: Any


class _Source(StrictModel):
    shots: int | None = Field(None, ge=1, le=caps.SHOTS)


class PaperSource(_Source):
    """`s1` to `s8` of arXiv:2604.07682."""

    kind: Literal["paper"]
    refine: bool = False

    def build(self, context: Context) -> Sequence[PulseSequence]:
        return paper_sequences(refine=self.refine)


class FileSource(_Source):
    kind: Literal["file"]
    path: str

    def build(self, context: Context) -> Sequence[PulseSequence]:
        return read_sequences(context.folder / self.path)


class DesignSource(_Source):
    """What `ccqns design` would give. `target` defaults to the protocol's."""

    kind: Literal["design"]
    harmonics: int = Field(ge=1, le=caps.HARMONICS)
    target: Target | None = None
    cycle_ns: float = Field(960, gt=0)
    repetitions: int = Field(10, ge=1, le=caps.REPETITIONS)
    seed: int = Field(0, ge=0)

    def build(self, context: Context) -> Sequence[PulseSequence]:
        from ccqns_lab.design.request import design

        made = design(
            self.target or context.target,
            self.harmonics,
            cycle=self.cycle_ns / 1e9,
            repetitions=self.repetitions,
            limits=context.limits or DriveLimits(),
            seed=self.seed,
            shots=context.shots,
            client=context.client,
        )
        for doubt in made.warnings:
            warnings.warn(doubt, DoubtfulResult, stacklevel=2)
        return made.sequences


Source = Annotated[PaperSource | FileSource | DesignSource, Field(discriminator="kind")]
