import os
import subprocess
import sys

import pytest

PROGRAM = """
import torch
from risbc_torch.numerics.precision import working_dtype
print(*(working_dtype(torch.device(name)) for name in ("cpu", "cuda", "cuda")))
"""


@pytest.mark.parametrize(("value", "on_card"), [("0", "complex64"), ("1", "complex128")])
def test_the_tf32_override_is_named_once(value, on_card):
    name = "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE"
    command = [sys.executable, "-W", "always", "-c", PROGRAM]
    ended = subprocess.run(command, env=os.environ | {name: value}, capture_output=True, text=True)
    assert ended.stdout.split() == ["torch.complex64", *[f"torch.{on_card}"] * 2]
    assert ended.stderr.count(f"{name}=1") == int(value)
