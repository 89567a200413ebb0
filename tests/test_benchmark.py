"""The benchmark's methods all reach the same answer. Nothing here is timed."""

import pytest

import measure
import run


@pytest.mark.parametrize("method", ["multilevel", "snes", "snes-nested", "tao-bnls", "tao-bqpip"])
def test_methods_are_compared_at_equal_accuracy(method):
    figures = (measure.measure_ours if method == "multilevel" else measure.measure_peer)("plate", 16, method)
    assert figures["unknowns"] == 31**2
    assert figures["error"] <= 1e-6


def test_tables_show_ratios_of_measurements(monkeypatch, capsys):
    def measured(_problem, _n, method, _ranks):
        seconds = {"multilevel": 1.0, "cholesky": 4.0}.get(method, 50.0)
        return {"seconds": seconds, "iterations": 3, "error": 1e-9, "peaks": [2000], "unknowns": 1}

    monkeypatch.setattr(run, "_measure", measured)
    run.peers(16)
    assert "| snes | 50 | 12.5 | 50 | 3 | 1e-09 | 2 |" in capsys.readouterr().out
