"""A protocol: what to measure first, with how many shots, within which limits, and how to analyse it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ccqns_experiments.acquisition.schedule import AUTO_PASSES, PASSES
from ccqns_experiments.protocols import BUNDLED
from ccqns_experiments.protocols.sources import Context, Source, as_list
from ccqns_experiments.storage.settings import ChoicesTable, OptionsTable
from ccqns_lab.control.pairs import of_one_qubit, on_both
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, suggest
from ccqns_lab.core.options import DriveLimits, Target
from ccqns_lab.design.auto_policy import USUAL_RECORD
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.settings import StrictModel, place_of, read_toml, validate

AUTO = "auto"
# Up to cycles of 4 ms, which suit the gates of ions.
_STRETCHES = tuple(step * 2**octave for octave in range(12) for step in (1, 1.25, 1.5))


class ProtocolTable(StrictModel):
    """The content of a protocol file. Its paths start from the file's folder."""

    target: Target = "psd"
    shots: int = Field(default=10_000, ge=1, le=caps.SHOTS)
    passes: int = Field(default=PASSES, ge=1, le=caps.PASSES)
    holdout: bool = True
    device: str | None = None
    sequences: Annotated[tuple[Source, ...], BeforeValidator(as_list), Field(min_length=1)]
    limits: LimitsTable | None = None
    analysis: ChoicesTable = ChoicesTable()


@dataclass(frozen=True)
class Protocol:
    path: Path
    table: ProtocolTable
    bundled: bool

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def is_auto(self) -> bool:
        """`auto` chooses its own first round, and so lists no sequences."""
        return not self.table.sequences

    @property
    def is_of_pair(self) -> bool:
        return self.table.target == "cross"

    @property
    def digest(self) -> str:
        return sha256(self.table.model_dump_json(exclude_defaults=True).encode()).hexdigest()

    @property
    def analysis(self) -> OptionsTable:
        table = self.table
        record = USUAL_RECORD * self.is_auto
        return OptionsTable(
            target=table.target, limits=table.limits, record_s=record, **table.analysis.model_dump()
        )

    def requests(
        self, limits: DriveLimits | None, *, shots: int | None = None, client: Any = None, stretch: float = 1
    ) -> list[Request]:
        """The sequences of the first round. `shots` overrides all those that the file gives."""
        context = Context(self.path.parent, self.table.target, limits, self.table.shots, client, stretch)
        requests = []
        for index, source in enumerate(self.table.sequences):
            each = shots or source.shots or self.table.shots
            with place_of(self.path, ("sequences", index)).blamed():
                made = source.build(replace(context, shots=each))
                own = map(on_both, made) if self.is_of_pair else of_one_qubit(made)
                requests += [Request(sequence, each) for sequence in own]
        return requests

    def fitted_requests(
        self, limits: DriveLimits | None, play: Callable[[list[Request]], object], **choices: Any
    ) -> tuple[list[Request], float]:
        """`requests`, and the least factor by which their cycles had to grow for the limits and for `play`.

        `play` raises InputError for what the backend cannot play. A user's own protocol is never changed.
        """
        if not self.bundled:
            return self.requests(limits, **choices), 1
        if limits and limits.one_pulse and self.table.target == "bispectrum":
            raise InputError(
                "The protocol bispectrum must play pulses of any area, but the backend has only its gates."
            )
        refusals = []
        for stretch in _STRETCHES:
            try:
                requests = self.requests(limits, stretch=stretch, **choices)
                with warnings.catch_warnings(action="ignore"):
                    play(requests)
            except InputError as refusal:
                refusals.append(refusal)
            else:
                return requests, stretch
        raise refusals[0]


def load_protocol(given: str | Path) -> Protocol:
    """A bundled protocol by name, or a TOML file."""
    if given == AUTO:
        return Protocol(Path(AUTO), ProtocolTable.model_construct(sequences=(), passes=AUTO_PASSES), True)
    bundled = given in BUNDLED
    path = Path(__file__).with_name(f"{given}.toml") if bundled else Path(given)
    if not path.exists():
        raise InputError(
            f"The protocol must be a TOML file or one of {', '.join((*BUNDLED, AUTO))}, but is "
            f"{str(given)!r}."
            f"{suggest(str(given), (*BUNDLED, AUTO))}"
        )
    return Protocol(path, validate(ProtocolTable, read_toml(path), source=path), bundled)


def protocol_sequences(protocol: str | Path) -> list[PulseSequence]:
    """The sequences that a protocol measures first, without the holdouts that a run adds.

    Args:
        protocol: The path of a TOML file, or `gaussian-line`, `quantum-bath`, `bispectrum`, `axes` or
            `cross`.

    Returns:
        The sequences of all its `[[sequences]]` tables in turn. Families and designs obey its limits.

    Examples:
        >>> [sequence.name for sequence in protocol_sequences("gaussian-line")]
        ['s1', 's2', 's3', 's4', 's5', 's6', 's7', 's8']
    """
    loaded = load_protocol(protocol)
    return [request.sequence for request in loaded.requests(loaded.analysis.options().limits)]
