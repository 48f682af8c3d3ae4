"""SeqC for the Zurich Instruments HDAWG, with its samples in the text."""

from collections.abc import Sequence

from ccqns_drivers.waveforms.program import Program, length_of, quantise, regroup, require_room, silence_note
from ccqns_lab.core.arrays import Floats

SAMPLE_RATE = 2.4e9
_STEPS = 2**15 - 1
_GRANULE = 16
# The HDAWG takes 32 samples, but a pass of a loop must also outlast the loop's own instructions.
_SHORTEST_LOOP, _SHORTEST = 128, 32
_MAX_SAMPLES = 64_000_000
# The compiler warns of a `vect` with more than 100 numbers.
_VECT_SIZE = 96


def write(program: Program, comments: Sequence[str]) -> str:
    """The compiler would pad each odd waveform with zeros, and so stretch the cycle. None is odd here."""
    segments, _ = regroup(program, minimum=_SHORTEST_LOOP, granule=_GRANULE, unlooped=_SHORTEST)
    require_room("samples in an HDAWG's memory", sum(part.samples.size for part in segments), _MAX_SAMPLES)
    header = [
        *comments,
        "Set the sample clock to 2.4 GHz. Channel 1 is I, and channel 2 is Q.",
        silence_note(length_of(segments) - length_of(program), SAMPLE_RATE),
    ]
    waves, plays = [], []
    for index, segment in enumerate(segments):
        if not segment.samples.any():
            require_room("samples of one playZero", segment.length, 2**31 - 1)
            plays.append(f"playZero({segment.length});")
            continue
        waves += [_wave(f"i{index}", segment.samples.real), _wave(f"q{index}", segment.samples.imag)]
        play = f"playWave(1, i{index}, 2, q{index});"
        plays.append(play if segment.repeats == 1 else f"repeat ({segment.repeats}) {{\n  {play}\n}}")
    return "\n".join([*(f"// {line}" for line in header), *waves, *plays, "waitWave();", ""])


def _wave(name: str, path: Floats) -> str:
    path = quantise(path, _STEPS)
    parts = [path[start : start + _VECT_SIZE] for start in range(0, path.size, _VECT_SIZE)]
    if len(parts) == 1 or not path.any():
        return f"wave {name} = {_literal(path)};"
    return f"wave {name} = join(\n  " + ",\n  ".join(map(_literal, parts)) + "\n);"


def _literal(samples: Floats) -> str:
    if not samples.any():
        return f"zeros({samples.size})"
    return f"vect({', '.join(f'{value:.7f}' for value in samples)})"
