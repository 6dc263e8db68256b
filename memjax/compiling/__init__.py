"""Loops and regions that JAX can differentiate and XLA compiles well. Nothing here knows of filters."""
