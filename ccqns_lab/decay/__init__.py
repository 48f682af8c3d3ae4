"""The spectrum from ordinary decoupling data: Ramsey, echo, CPMG and XY decays."""
