import inspect
import json
import re
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest

from risbc_torch.cli.solve import solve
from risbc_torch.problems.registry import argument_names
from risbc_torch.studies.definition.misplaced_keys import method_classes

SMALL = "--scenario paper-sum-rate --realizations 2"


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("'ris_position=[50 10]'", [50, 10]),
        ("'ris_position=( 50  -1e1 .5 )'", [50, -10, 0.5]),
        ("'ris_position=50 10'", [50, 10]),
        ("'ris_position=[50; 10]'", [50, 10]),
        ("ris_position=[50 -10] --seed 1", [50, -10]),
        ("ris_position=[50 m, 10 m]", [50, 10]),
        ("user_line=[[190 0] [210 5]]", [[190, 0], [210, 5]]),
        ("ris_position=50m,10m", [50, 10]),
        ("'ris_position=[0.05 km, 10 m]'", [50, 10]),
        ("'ris_position=50 m 10 m'", [50, 10]),
        ("'user_line=[190 0; 210 5]'", [[190, 0], [210, 5]]),
        ("'user_line=[[190 0] [210 5]]'", [[190, 0], [210, 5]]),
        ("'user_line=(190m,0),(210m,5)'", [[190, 0], [210, 5]]),
        ("'user_radius=5 m' --set user_center=9,9", 5),
        ("bs_ris_factor_db=6dB", 6),
        ("direct_factor_db=-infdB", "-inf"),
        ("'noise=[1W 2W]'", [1, 2]),
        ("bs_ris_paths=2", 2),
        ("direct_paths=none", None),
    ],
)
def test_settings_as_people_type_them(command, typed, value):
    command(f"draw {SMALL} --out c.npz --set {typed}")
    with np.load("c.npz") as file:
        assert json.loads(str(file["scenario"]))[typed.strip("'").partition("=")[0]] == value


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        ("--set 'ris_position=[50,5 10]'", "A position is a list"),
        ("--set 'ris_position=[50 10'", "A position is a list"),
        ("--set elements=1+2", "not '1+2'"),
        ("--set realizations=1:3", "Use the flag --realizations."),
        ("--set user_radius=1,5m", "as in 1.5m"),
        ("--set bs_ris_factor_db=3,5dB", "as in 3.5dB"),
        ("--set elements=8:8:64", "elements = { from = 8, to = 64, step = 8 }"),
        ("--elements 10:10:40", "elements = { from = 10, to = 40, step = 10 }"),
        ("--phase-bits=1:4", "phase_bits = { from = 1, to = 4, step = 1 }"),
        ("--power -10:5:20dBm", 'power = { from = "-10 dBm", to = "20 dBm", step = 5 }'),
        ("--set seed=3", "Use the flag --seed."),
        ("--set phase_bits=2", "Use the flag --phase-bits."),
        ("--set csi_error=0.1", "study files"),
        ("--method fp --option power=1", "Use the flag --power."),
        ("--option ris_rows=2", "--set ris_rows=VALUE"),
        ("--method fp --option x_step=fast", "Unknown fp option"),
        ("--tolerance 1,5", "--tolerance takes one number"),
        ("--tolerance tight", "--tolerance takes a number"),
        ("--surface practical,minimum=0.1,minimum=0.2", "given twice"),
        ("--phase-bits 1.5", "phase_bits must be a whole number"),
        ("--phase-bits many", "phase_bits must be a whole number"),
    ],
)
def test_slips_get_their_cure(command, flags, cure):
    assert cure in command(f"solve {SMALL} {flags}", 2).err


def test_infinite_phase_bits_are_continuous_phases_of_modulus_one(command):
    infinite, unit = (
        command(f"solve {SMALL} --method random-ris --json {flag}").data
        for flag in ("--phase-bits inf", "--unit-modulus")
    )
    assert (infinite["problem"], infinite["objective"]) == (unit["problem"], unit["objective"])


def test_a_mapping_after_an_equals_sign_is_no_stray_value(command):
    command(f"draw {SMALL} --out c.npz")
    flags = "--objective sum-rate --method no-ris --bs-ris=bs_ris:BNM --ris-user=ris_user:BKN"
    levels = "--convention hermitian --power 0dBm --noise -117dBm"
    assert "Solved" in command(f"solve c.npz {flags} {levels}").out


def test_no_argument_of_a_problem_is_hidden_by_another_flag():
    own = inspect.signature(solve).parameters
    options = {field.name for kind in method_classes().values() for field in fields(kind)}
    assert not set(argument_names()) & {*own, *options}


def test_a_count_may_be_written_with_a_point(command):
    line = f"solve {SMALL} --method random-ris --json"
    data = command(f"{line} --phase-bits 2.0 --max-iterations 50.0").data
    assert (data["problem"]["phase_bits"], data["options"]["max_iterations"]) == (2, 50)
    assert "whole number" in command(f"{line} --phase-bits 2.5", 2).err


def test_options_that_are_switches(command):
    line = f"solve {SMALL} --method fp --max-iterations 1e1 --json"
    for flag, value in (("", None), ("--continuation", True), ("--no-continuation", False)):
        options = command(f"{line} {flag}").data["options"]
        assert (options["continuation"], options["max_iterations"]) == (value, 10)


def test_the_list_of_commands_needs_no_torch():
    arguments = [sys.executable, "-X", "importtime", "-m", "risbc_torch", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "solve" in done.stdout
    assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)
