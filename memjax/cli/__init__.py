"""The command line."""

from memjax.cli._main import main

__all__ = ["main"]
