from dataclasses import replace

import pytest
import torch

import risbc_torch as rb
from benchmarks.operators import take_census
from risbc_torch.cli import check
from risbc_torch.cli.main import main
from risbc_torch.problems.registry import PROBLEMS
from risbc_torch.solving import node_check
from risbc_torch.solving.memory import Workload
from risbc_torch.solving.registry import METHOD_NAMES


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["check", *arguments])
    return stop.value.code, capsys.readouterr()


@pytest.fixture(autouse=True)
def short_timing(monkeypatch):
    monkeypatch.setattr(check, "_TIMED_REALIZATIONS", 8)


@pytest.fixture
def faulty_from(monkeypatch):
    """Make the device return wrong surfaces from some realization of a chunk on."""
    solve = node_check.solve
    for name in ("_CASES", "_FULL_CASES"):
        monkeypatch.setattr(node_check, name, node_check._FULL_CASES[:1])

    def break_from(first):
        def faulty(*arguments, **options):
            solution = solve(*arguments, **options)
            theta = torch.cat([solution.theta[:first], -solution.theta[first:]])
            return replace(solution, theta=theta) if "device" in options else solution

        monkeypatch.setattr(node_check, "solve", faulty)

    return break_from


def test_a_sound_device_passes_with_every_method_and_objective(capsys, device):
    code, output = run(capsys, "--device", str(device), "--memory", "10MiB")
    assert code == 0
    passed = [line for line in output.out.splitlines() if " ok " in line]
    assert len(passed) == len(node_check._CASES) + len(node_check._FULL_CASES)
    assert {*METHOD_NAMES[1:], *PROBLEMS} <= {word for line in passed for word in line.split()}
    assert output.out.count("in a batch of") == len(node_check._FULL_CASES)
    assert "realizations/s" in output.out


def test_every_kind_of_factorization_gets_a_full_batch(rayleigh):
    def factorizations(cases):
        with take_census() as census:
            for case in cases:
                problem, method = node_check._request(case)
                rb.solve(rayleigh(2, *case.sizes), problem, method, engine="torch")
        return {call.name for call in census.factorizations}

    assert factorizations(node_check._FULL_CASES) == factorizations(node_check._CASES)


def test_a_device_that_computes_wrongly_fails(capsys, faulty_from):
    faulty_from(0)
    code, output = run(capsys, "--memory", "10MiB")
    assert code == 1
    assert "joint disagreed" in output.err
    assert "another torch build" in output.err


def test_a_device_that_is_wrong_only_in_large_batches_fails(capsys, faulty_from):
    workload = Workload(rb.Joint(), rb.SumRate(1, 1), node_check._FULL_CASES[0].sizes)
    faulty_from(workload.chunk_size(10 * 2**20) - 1)
    code, output = run(capsys, "--memory", "10MiB")
    assert code == 1
    assert output.out.count(" ok ") == 1
    assert "a smaller --memory" in output.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["--device", "cuda:99"], "not available"), (["--memory", "lots"], "--memory")],
)
def test_a_bad_argument_is_named(capsys, arguments, words):
    code, output = run(capsys, *arguments)
    assert code == 2
    assert words in output.err
