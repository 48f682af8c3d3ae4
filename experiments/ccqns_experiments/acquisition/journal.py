"""What a run has planned and measured so far."""

from collections.abc import Sequence

from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.measurements import Count


class Journal:
    """Rounds of requests, and rows in the order measured. These two are the whole state of a run."""

    def __init__(self) -> None:
        self.rounds: list[list[Request]] = []
        self.rows: list[Count] = []

    @property
    def sequences(self) -> list[PulseSequence]:
        return [request.sequence for requests in self.rounds for request in requests]

    def add_round(self, requests: Sequence[Request]) -> None:
        self.rounds.append(list(requests))

    def add_rows(self, rows: Sequence[Count]) -> None:
        self.rows += rows
