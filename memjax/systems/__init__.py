"""Hybrid systems, sensors, priors and sample paths."""
