"""Find a narrow line that hides between two teeth of the comb, on a simulated qubit."""

from math import tau

from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_lab import paper_sequences
from ccqns_sim import SimulatedBackend, bundled_device

backend = SimulatedBackend(bundled_device("gaussian-line"), seed=1)
experiment = PsdExperiment([0], paper_sequences())
experiment.analysis.set_options(precision=0.05, plot=False)

# With out="my-run" this would also write the counts, the database and the report as it goes.
data = run_adaptive(experiment, backend, shots=10_000)
print(data.analysis_results(dataframe=True)[["name", "value", "unit", "quality"]].to_string(index=False))

result = experiment.analysis.result(data)
for line in result.lines:
    print(f"A line at {line.center.value / tau / 1e6:.3f} MHz, {line.fwhm.value / tau / 1e3:.0f} kHz wide")
print(f"T2 under an echo: {result.model.t2().value * 1e6:.2f} µs")
