"""Get a spectrum from the echo and CPMG decays that a lab already has.

Pass your own table as the argument. Without one, this uses decays under Ornstein–Uhlenbeck noise.
"""

import sys
from math import tau
from pathlib import Path

from ccqns_lab import Convention, analyze_decay, fit_decay_model, read_decay

points = read_decay(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("decays.csv"))
result = analyze_decay(points)
print(result.status, *(check.message for check in result.checks), sep="\n")

published = Convention(sides=1, of="qubit_frequency", unit="Hz")
print(f"{published.label} at 100 kHz: {published.density(result.model.spectrum(tau * 1e5).real):.3g}")
print(f"T2 under 8 pulses: {result.model.t2(8).value * 1e6:.1f} µs")

cutoff = fit_decay_model("lorentzian + white", points).parameters["lorentzian_cutoff"]
print(f"Cutoff: {cutoff.value / tau / 1e3:.1f} ± {cutoff.stderr / tau / 1e3:.1f} kHz")
