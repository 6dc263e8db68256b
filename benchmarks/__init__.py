"""Benchmarks. Run one from the repository's root as `python -m benchmarks.NAME`.

`compare`, `accuracy`, `timing` and `gpu` hold several studies each, and take the name of one as their first argument.
`sizes`, `random_systems`, `paper` and `gallery` are one each. The other modules are what they share.
"""
