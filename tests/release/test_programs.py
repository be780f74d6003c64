"""Programs written against a release keep working, and its scenarios keep their draws."""

import inspect
import json

import numpy as np

import risbc_torch as rb
from tests.release import record

REQUIRED = repr(inspect.Parameter.empty)
# By (name, parameter), the defaults that are now written otherwise: 1 GiB remains on the CPU.
RESPELT = {("solve", "memory_budget"): "None", ("solve", "--memory"): None}


def recorded(release, part):
    return json.loads((release / "interface.json").read_text(encoding="utf-8"))[part]


def positional(parameters):
    return [name for name, each in parameters.items() if each["kind"].startswith("POSITIONAL")]


def test_names_arguments_and_defaults(release):
    today = record.python_interface()
    for name, old in recorded(release, "python").items():
        assert name in today or hasattr(rb.scenario("paper-sinr").draw(1), name[9:]), name
        new = today.get(name, {})
        assert positional(new)[: len(positional(old))] == positional(old), name
        for key, each in old.items():
            assert new[key]["kind"] in (each["kind"], "POSITIONAL_OR_KEYWORD"), (name, key)
            if each["default"] != REQUIRED:
                assert new[key]["default"] == RESPELT.get((name, key), each["default"]), (name, key)
        for key in new.keys() - old.keys():
            assert new[key]["default"] != REQUIRED or "VAR" in new[key]["kind"], (name, key)


def test_commands_and_flags(release):
    today = record.command_interface()
    for command, old in recorded(release, "command").items():
        for flag, each in old.items():
            new = today[command][flag]
            default = RESPELT.get((command, flag), each["default"])
            assert (new["switch"], new["default"]) == (each["switch"], default), flag
        required = [flag for flag, each in today[command].items() if each["required"]]
        assert all(old[flag]["required"] for flag in required), command


def test_status_codes_and_the_error_class():
    names = ["CONVERGED", "ITERATION_LIMIT", "NO_FEASIBLE_POINT", "INVALID_INPUT"]
    assert [rb.Status[name] for name in names] == [0, 1, 2, 3]
    assert issubclass(rb.InputError, ValueError)


def test_scenarios_keep_their_draws(release):
    today = record.draws()
    with np.load(release / "draws.npz") as old:
        assert set(today) >= set(old)
        for name, values in old.items():
            # Double precision, with room for the platform's log, sine and power.
            bound = 1e-12 * abs(values).max()
            np.testing.assert_allclose(today[name], values, rtol=0, atol=bound, err_msg=name)
