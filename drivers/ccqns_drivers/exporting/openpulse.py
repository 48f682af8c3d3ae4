"""OpenQASM 3 with the OpenPulse grammar."""

from collections.abc import Iterator, Sequence

from ccqns_drivers.waveforms.program import Program, bursts
from ccqns_lab.core.arrays import Complexes

SAMPLE_RATE = 1e9
_SHORTEST_DELAY = 1000
_NUMBERS_IN_A_LINE = 4


def write(program: Program, comments: Sequence[str]) -> str:
    """Defines the gate `pulse_train` on qubit 0, and plays it. The port and frequency are the lab's."""
    waves: list[str] = []
    plays = []
    for segment in program:
        if not segment.samples.any():
            plays.append(_delay(segment.length))
            continue
        once = " ".join(_statements(segment.samples, waves))
        plays.append(once if segment.repeats == 1 else f"for int cycle in [1:{segment.repeats}] {{ {once} }}")
    return "\n".join(
        [
            "OPENQASM 3.0;",
            *(f"// {line}" for line in (*comments, "The port must play one sample a nanosecond.")),
            'defcalgrammar "openpulse";',
            "input float[64] qubit_frequency_hz;",
            "cal {",
            "  port drive_port;",
            "  frame drive_frame = newframe(drive_port, qubit_frequency_hz, 0.0);",
            *waves,
            "}",
            "defcal pulse_train $0 {",
            *(f"  {line}" for line in plays),
            "}",
            "pulse_train $0;",
            "",
        ]
    )


def _statements(samples: Complexes, waves: list[str]) -> Iterator[str]:
    """Those that play the samples once. The waveforms that they need are added to `waves`."""
    played = 0
    for start, end in bursts(samples, _SHORTEST_DELAY):
        if start - played >= _SHORTEST_DELAY:
            yield _delay(start - played)
            played = start
        end = end if samples.size - end >= _SHORTEST_DELAY else samples.size
        name = f"samples{len(waves)}"
        waves.append(_waveform(name, samples[played:end]))
        yield f"play(drive_frame, {name});"
        played = end
    if played < samples.size:
        yield _delay(samples.size - played)


def _delay(samples: int) -> str:
    return f"delay[{samples}ns] drive_frame;"


def _waveform(name: str, samples: Complexes) -> str:
    numbers = [f"{value.real:.7f}{value.imag:+.7f}im" for value in samples.round(7) + 0j]
    rows = (
        numbers[start : start + _NUMBERS_IN_A_LINE] for start in range(0, len(numbers), _NUMBERS_IN_A_LINE)
    )
    return f"  waveform {name} = {{\n" + ",\n".join("    " + ", ".join(row) for row in rows) + "\n  };"
