"""Each kind of data under a noise model: residuals, Jacobians and nuisance parameters."""
