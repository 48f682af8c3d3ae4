"""The manual's page on formats agrees with the code."""

import re
from pathlib import Path

from ccqns_lab.core import caps
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.decay import read_decay
from ccqns_lab.io.sequences import read_sequences

PAGE = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")


def test_the_examples_read(saved):
    sequences, counts, decay = re.findall(r"```csv.*?```", PAGE, re.DOTALL)
    assert [len(each.pulses) for each in read_sequences(saved(sequences))] == [2, 0]
    assert read_measurements(saved(counts)).names == ("echo", "reference")
    assert [point.pulses for point in read_decay(saved(decay))] == [0, 1, 8]


def test_the_stated_limits_are_the_real_ones():
    table = PAGE.partition("### Limits")[2].partition("## Files out")[0]
    names = (
        "FILE_BYTES TABLE_LINES SETTINGS_BYTES SEQUENCES PULSES_PER_CYCLE UHRIG_PULSES REPETITIONS HARMONICS"
    )
    names += " BISPECTRUM_HARMONICS TRACES SHOTS DECAY_SWEEPS DECAY_POINTS"
    assert re.findall(r"\d(?:,?\d)*", table) == [f"{getattr(caps, name):,}" for name in names.split()]
