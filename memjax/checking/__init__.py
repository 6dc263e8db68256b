"""Checking a filter against simulated runs of its own model, or against a particle filter on a recording."""
