"""A callable's fingerprint changes with all that it computes, and with nothing else."""

import os
import subprocess
import sys

import pytest

from risbc_torch.studies.definition import user_function
from risbc_torch.studies.definition.user_function import explained_difference

HEAD = "import dataclasses, functools, threading, numpy as np, torch\ntorch.manual_seed(0)\n"
# Each defines `f`, as if typed at a prompt. `@` stands for a digit.
PROGRAMS = {
    "body": "def f(c, p): return @",
    "operator": "f = eval('lambda c, p: c ' + ' +-'[@] + ' p')",
    "inner function": "def f(c, p): return [x + @ for x in c]",
    "default": "def f(c, p, a=@): return a",
    "keyword default": "def f(c, p, *, a=(1, {'b': @})): return a",
    "closure": "f = (lambda a: lambda c, p: a)(@)",
    "global": "A = {'x', 'y', 'z@'}\ndef f(c, p): return A",
    "helper": "def g(): return @\ndef f(c, p): return g() + f(c, p)",
    "helper's global": "A = @\ndef g(): return A\ndef f(c, p): return g()",
    "choice of helper": (
        "g, h = lambda: 1, lambda: 2\nT = [g, h, [g, h][@ - 1]]\ndef f(c, p): return T"
    ),
    "decorated": "@@torch.no_grad()\ndef f(c, p): return @",
    "cached helper": "@@functools.cache\ndef g(): return @\ndef f(c, p): return g()",
    "library function": "g = [torch.sin, torch.cos][@ - 1]\ndef f(c, p): return g(c)",
    "partial tensor": "f = functools.partial(lambda c, p, w: w, w=torch.full((3,), @j).conj())",
    "array": "A = np.eye(3)[:, @]\ndef f(c, p): return A",
    "weights": "net = torch.nn.Linear(2, 2)\nnet.bias.data[1] = @\ndef f(c, p): return net(c)",
    "layer": "net = torch.nn.Sequential(torch.nn.LeakyReLU(@))\ndef f(c, p): return net(c)",
    "mode": "f = torch.nn.Dropout().train(@ == 1)",
    "forward": "class N(torch.nn.Module):\n def forward(self, c, p): return @\nf = N()",
    "bound method": (
        "@@dataclasses.dataclass\nclass A:\n a: int\n def g(self, c, p): return self.a\nf = A(@).g"
    ),
    "base class": (
        "class A:\n b = @\nclass B(A):\n def __call__(self, c, p): return self.b\n"
        "f = B()\nf.lock = threading.Lock()"
    ),
    "unpicklable": "import types\nA = types.MappingProxyType({1: @})\ndef f(c, p): return A",
    "pattern": "import re\nA = re.compile('@')\ndef f(c, p): return A",
    "generator": "G = np.random.default_rng(@)\ndef f(c, p): return G",
    "options": "import risbc_torch as rb\nM = rb.Joint(seed=@)\ndef f(c, p): return M",
    "attribute": "def f(c, p): return f.a\nf.a = @",
    "version": "def f(c, p): pass\nf.risbc_version = @",
}


def describe(program, digit=1):
    scope = {"__name__": "__main__"}
    text = program.replace("@@", "\0").replace("@", str(digit)).replace("\0", "@")
    exec(compile(HEAD + text, "<stdin>", "exec"), scope)
    return user_function.describe(scope["f"])


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_change_is_seen(name):
    first = describe(PROGRAMS[name])
    assert explained_difference(first, describe("\n# A comment\n" + PROGRAMS[name])) is None
    assert explained_difference(first, describe(PROGRAMS[name], 2)) is not None


def test_the_message_names_what_changed():
    def changed(name):
        return explained_difference(describe(PROGRAMS[name]), describe(PROGRAMS[name], 2))

    assert "its 'net' has changed" in changed("weights")
    assert "its 'default a' has changed" in changed("default")
    assert "its code" in changed("helper")


def test_fingerprints_are_the_same_in_another_process():
    code = f"import runpy; t = runpy.run_path({__file__!r}); "
    code += "print([t['describe'](program) for program in t['PROGRAMS'].values()])"
    environment = os.environ | {"PYTHONHASHSEED": "12345"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output.strip() == str([describe(program) for program in PROGRAMS.values()])


def test_unused_globals_and_a_stated_version_hide_changes():
    for program in ["A = @\ndef f(c, p): pass", "def f(c, p): return @\nf.risbc_version = 'a'"]:
        assert explained_difference(describe(program), describe(program, 2)) is None


@pytest.mark.parametrize(
    "program",
    [
        "import my_helpers\ndef f(c, p): return my_helpers.g()",
        "from my_helpers import g\ndef f(c, p): return g()",
        "def f(c, p):\n from my_helpers import g\n return g()",
    ],
)
def test_the_users_other_files_are_followed(program, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for value in (1, 1, 2):
        (tmp_path / "my_helpers.py").write_text(f"A = {value}\ndef g(): return A")
        found.append(describe(program))
        sys.modules.pop("my_helpers", None)
    assert [explained_difference(found[0], each) is None for each in found[1:]] == [
        True,
        False,
    ]


def test_deep_and_circular_values_end():
    program = (
        "A = []\nA.append(A)\nfor _ in range(5000): A = [A, A]\nA = [A, @]\nf = lambda c, p: A"
    )
    assert explained_difference(describe(program), describe(program, 2)) is not None
