"""Learning parameters by maximum likelihood, with standard errors."""
