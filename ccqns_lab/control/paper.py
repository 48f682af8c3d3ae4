"""The sequence table of arXiv:2604.07682."""

from pathlib import Path

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.formats.sequences import read_sequences


def paper_sequences(*, refine: bool = False) -> list[PulseSequence]:
    """The paper's `s1` to `s8`, and on request its doubled-cycle sequence `refine`."""
    table = read_sequences(Path(__file__).with_name("paper_sequences.csv"))
    return [sequence for sequence in table if refine or sequence.name != "refine"]
