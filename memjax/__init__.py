"""A differentiable max-entropy moment filter for stochastic hybrid systems."""
