"""The names of a model's arrays, which `fit` shares with `run_batch`."""

from memjax.filtering.batch._names import Leaf, Model, expand, find, labels, learnable

__all__ = ["Leaf", "Model", "expand", "find", "labels", "learnable"]
