"""What a run has planned and measured so far."""

from collections.abc import Sequence
from dataclasses import dataclass

from ccqns_experiments.acquisition.cost import Cost
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import Count
from ccqns_lab.core.timed import ShotRecord

Readings = list[tuple[int, int, str, str, str]]
"""Where in a job a qubit's counts are: the circuit, the bit, the sequence's name and the setting."""


@dataclass(frozen=True)
class SubmittedJob:
    """What one qubit gets from a job.

    Attributes:
        rows_before: The job's counts are stored once the journal has more rows than this.
        circuits: How many the job has. Earlier releases did not store it.
    """

    job_id: str
    rows_before: int
    readings: Readings
    circuits: int | None = None


class Journal:
    """Rounds of requests, rows in the order measured, and blocks of timed shots: the whole state of a run."""

    def __init__(self) -> None:
        self.rounds: list[list[Request]] = []
        self.rows: list[Count] = []
        self.blocks: list[ShotRecord] = []
        self.last_job: SubmittedJob | None = None
        self.spent: Cost | None = None

    @property
    def sequences(self) -> list[PulseSequence]:
        return [request.sequence for requests in self.rounds for request in requests]

    @property
    def corrected_rows(self) -> list[Count]:
        """The rows to analyse. They differ from `rows` in a stored run that was begun under other signs."""
        return self.rows

    def add_round(self, requests: Sequence[Request]) -> None:
        self.rounds.append(list(requests))

    def begin_anew(self, requests: Sequence[Request]) -> None:
        """Replace the first round, of which nothing has been measured."""
        self.rounds = []
        self.add_round(requests)

    def add_job(self, job: SubmittedJob) -> None:
        self.last_job = job

    def set_spent(self, spent: Cost) -> None:
        """The qubit time of the whole run, with all its qubits and the job that is about to start."""
        self.spent = spent

    def add_rows(self, rows: Sequence[Count]) -> None:
        self.rows += rows

    def add_block(self, block: ShotRecord) -> None:
        self.blocks.append(block)
