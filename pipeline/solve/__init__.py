"""Statistics, priors and solvers, written once against the system-model interface."""
