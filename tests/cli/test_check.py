from dataclasses import replace

import pytest

from risbc_torch.cli.main import main
from risbc_torch.studies import node_check


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["check", *arguments])
    return stop.value.code, capsys.readouterr()


@pytest.fixture(autouse=True)
def short_timing(monkeypatch):
    monkeypatch.setattr(node_check, "_TIMED_REALIZATIONS", 8)


def test_a_sound_device_passes(capsys, device):
    code, output = run(capsys, "--device", str(device))
    assert code == 0
    assert output.out.count(" ok ") == 10
    assert "realizations/s" in output.out


def test_a_device_that_computes_wrongly_fails(capsys, monkeypatch):
    solve = node_check.solve

    def faulty(*arguments, **options):
        solution = solve(*arguments, **options)
        return replace(solution, theta=-solution.theta) if "device" in options else solution

    monkeypatch.setattr(node_check, "solve", faulty)
    monkeypatch.setattr(node_check, "_CASES", [("joint", "sum-rate")])
    code, output = run(capsys)
    assert code == 1
    assert "joint disagreed" in output.err


def test_a_missing_device_is_named(capsys):
    code, output = run(capsys, "--device", "cuda:99")
    assert code == 2
    assert "not available" in output.err
