"""Reading the track of a thermostat, a neuron or a pendulum before any fit. All of it is NumPy.

`_relaxation` finds the law between two jumps, `_turns` a probe's lag, and `_spikes` action potentials. `_thermostat`,
`_neuron` and `_pendulum` make the repairs and give the starting values.
"""
