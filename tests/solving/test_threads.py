"""Programs with threads and forks. Each is a process of its own, in which torch has two threads."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

START = """
import multiprocessing, os, signal, threading, torch
import risbc_torch as rb
torch.set_num_threads(2)
def draw(count):
    model = rb.scenario("paper-sum-rate", elements=40)
    return model.draw(count), model.problem()
"""


def printed(program):
    command = [sys.executable, "-c", START + program]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert "Traceback" not in ended.stderr, ended.stderr
    return ended.stdout.split()


def test_a_thread_that_outlives_the_main_thread_can_solve():
    program = """
def late():
    threading.main_thread().join()
    print(rb.solve(*draw(4)).engine)
threading.Thread(target=late).start()
"""
    assert printed(program) == ["compiled"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("old_openmp", [False, True])
def test_a_child_that_is_forked_after_a_torch_solve_can_solve(old_openmp):
    program = f"""
if {old_openmp}:
    import types, risbc_torch.solving.threads as threads
    threads.ctypes = types.SimpleNamespace(CDLL=lambda path: object())
request = *draw(200), "dft-ris"
expected = rb.solve(*request).objective
def again():
    signal.alarm(60)
    print(rb.solve(*request).objective.allclose(expected), torch.get_num_threads(), flush=True)
child = multiprocessing.get_context("fork").Process(target=again)
child.start()
child.join()
again()
"""
    child_agrees, child_threads, *parent = printed(program)
    assert (child_agrees, parent) == ("True", ["True", "2"])
    assert child_threads == "1" or not old_openmp


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
def test_a_compiled_solve_leaves_the_threads_of_torch_asleep():
    program = """
import time
torch.set_num_threads(1)
channels = draw(1500)[0]
rb.solve(channels[:1], rb.SumRate(1, 1))
torch.set_num_threads(2)
def threads():
    time.sleep(0.2)  # A thread that was joined is listed a moment longer.
    return len(os.listdir("/proc/self/task"))
before = threads()
rb.solve(channels, rb.SumRate(1, 1, phase_bits=3))
print(threads() - before)
torch.ones(10**5).log()
print(threads() - before)
"""
    assert printed(program) == ["0", "1"]
