"""OpenQASM 3 with the OpenPulse grammar."""

from collections.abc import Sequence

from ccqns_drivers.waveforms.program import Program
from ccqns_lab.arrays import Complexes

SAMPLE_RATE = 1e9
_NUMBERS_IN_A_LINE = 4


def write(program: Program, comments: Sequence[str]) -> str:
    """Defines the gate `pulse_train` on qubit 0, and plays it. The port and frequency are the lab's."""
    waves, plays = [], []
    for index, segment in enumerate(program):
        if not segment.samples.any():
            plays.append(f"delay[{segment.length}ns] drive_frame;")
            continue
        waves.append(_waveform(f"samples{index}", segment.samples))
        play = f"play(drive_frame, samples{index});"
        plays.append(play if segment.repeats == 1 else f"for int cycle in [1:{segment.repeats}] {{ {play} }}")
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


def _waveform(name: str, samples: Complexes) -> str:
    numbers = [f"{value.real:.7f}{value.imag:+.7f}im" for value in samples.round(7) + 0j]
    rows = (
        numbers[start : start + _NUMBERS_IN_A_LINE] for start in range(0, len(numbers), _NUMBERS_IN_A_LINE)
    )
    return f"  waveform {name} = {{\n" + ",\n".join("    " + ", ".join(row) for row in rows) + "\n  };"
