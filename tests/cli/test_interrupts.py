"""Ctrl-C ends a command wherever it lands."""

import signal
import time

import pytest


class Finaliser:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("naps", [0, 6000], ids=["at the end", "amid the work"])
def test_ctrl_c_is_not_lost_in_a_finaliser(memjax, monkeypatch, naps):
    left = iter(range(naps))

    def demo(_):
        Finaliser()
        for _ in left:
            time.sleep(0.01)
        return "finished"

    monkeypatch.setattr("memjax.cli._demo.demo", demo)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert memjax("demo") == (130, "", "memjax: interrupted\n")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert bool(list(left)) == bool(naps)
