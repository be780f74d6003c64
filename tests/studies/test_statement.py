"""A study says in which units it was understood."""

import warnings

import pytest

from risbc_torch.cli.main import main
from risbc_torch.studies.api import load_study
from risbc_torch.studies.definition.wording import decibel_warning
from risbc_torch.studies.presets import preset_names, preset_tables


def test_a_run_and_a_report_state_the_problem_in_dbm(study, run, tmp_path, caplog, capsys):
    study |= {"sweep": {"amplitude.minimum": [0.5]}, "problem": {"power": 30}}
    study["methods"][1]["problem"] = {"power": "1 mW", "min_sinr": "3 dB", "phase_bits": "none"}
    with pytest.warns(UserWarning, match=r'problem.power .* watts \(44.8 dBm\).*"30 dBm"'):
        run(study)
    with pytest.raises(SystemExit):
        main(["report", str(tmp_path / "out"), "--no-figures"])
    for text in (caplog.text, capsys.readouterr().out):
        assert "Problem: sum-rate; power 30 W (44.8 dBm); noise 1.995e-15 W (-117.0 dBm)" in text
        assert "For dft-ris: power 0.001 W (0.0 dBm); min_sinr 1.995 (3.0 dB)\n" in text


def test_bare_numbers_are_found_in_every_table(study, run):
    study["scenario"]["power"] = 20
    study["problem"] = {"objective": "energy-efficiency", "static_power": 39}
    study["methods"][1]["problem"] = {"min_sinr": [0, 5]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(study | {"realizations": 1, "sweep": {"element_power": ["5 dBm", 10]}})
    keys = [str(each.message).split()[0] for each in caught if "bare number" in str(each.message)]
    own = "methods[2].problem.min_sinr"
    assert keys == ["scenario.power", "problem.static_power", "sweep.element_power", own]


@pytest.mark.parametrize(
    ("name", "doubtful", "plain"),
    [
        (
            "power",
            [30, 10, 27.5, "30", [10, 20, 30], [10, 20, 40], [5, 10, 30], ["0 dBm", 20]],
            [1, 2, 0.1, 31.62, 1000, "30 W", "30 dBm", [1, 10, 100], [1, 2, 4, 8], [0.1, 1, 10]],
        ),
        ("noise", [80, [90, 80]], [1, 1e-11, "-80 dBm"]),
        ("min_sinr", [0, 3, 15, [0, 5, 10], [[3, 6]]], [1, 10, 3.16, "5", "none", [0, 1], [0, 10]]),
    ],
)
def test_which_numbers_look_like_decibels(name, doubtful, plain):
    assert [each for each in doubtful + plain if decibel_warning(name, each)] == doubtful


def test_a_noise_gets_its_sign_back():
    assert 'write "-80 dBm"' in decibel_warning("problem.noise", 80)


@pytest.mark.parametrize("name", sorted(set(preset_names()) - {"channel-file"}))
def test_no_preset_has_one(name):
    written = load_study(preset_tables(name)).written
    assert not any(decibel_warning(*item) for item in written.items())
