"""Measure the bispectrum of noise that is not Gaussian, on a simulated qubit."""

from ccqns_experiments import BispectrumExperiment
from ccqns_lab import design_sequences
from ccqns_sim import SimulatedBackend, bundled_device

# A small band keeps this quick. `ccqns run bispectrum` covers a larger one.
sequences = design_sequences("bispectrum", harmonics=2).sequences
backend = SimulatedBackend(bundled_device("bispectrum"), seed=1)
experiment = BispectrumExperiment([0], sequences)
experiment.analysis.set_options(plot=False)
data = experiment.run(backend, shots=500_000)
result = experiment.analysis.result(data)

spectra = data.artifacts("spectra").data.sel(estimator="continuous")
print("In 1/s, at frequencies in rad/s:")
print(spectra[["re_s_zzz", "re_s_zzz_stderr"]].to_dataframe().dropna().drop(columns="estimator"))
for check in result.checks:
    print(f"{check.name}, {check.verdict}: {check.message}")
