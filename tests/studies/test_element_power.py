"""`no-ris` pays for no elements, unless release 0.2.0 began it in the folder."""

import shutil
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest

import risbc_torch as rb
from risbc_torch.cli.main import main

# Written by release 0.2.0. It stands for users' folders: never regenerate it.
PAID = Path(__file__).parent / "paid_elements"
STUDY = tomllib.loads((PAID / "study.toml").read_text(encoding="utf-8"))
WIDER = STUDY | {"realizations": 3, "sweep": {"elements": [5, 40]}}
NOTICE = "pays N · element_power"


def efficiency(elements, static_power):
    setting = rb.scenario("paper-sum-rate", antennas=3, elements=elements)
    problem = setting.problem("energy-efficiency", static_power=static_power)
    solution = rb.solve(setting.draw(3), problem, "no-ris")
    assert (solution.status == rb.Status.CONVERGED).all()
    return solution.objective.numpy()


@pytest.fixture
def begun(tmp_path):
    return shutil.copytree(PAID / "results", tmp_path / "out")


def test_solve_lets_only_a_surface_pay_for_elements():
    setting = rb.scenario("paper-sum-rate", antennas=3, elements=40)
    problem = setting.problem("energy-efficiency", static_power=0.01, element_power=1e-3)
    for method, fixed in (("no-ris", 0.01), ("dft-ris", 0.05)):
        solution = rb.solve(setting.draw(3), problem, method)
        rate = (1 + solution.sinr).log2().sum(1)
        spent = solution.precoders.abs().square().sum((1, 2))
        np.testing.assert_allclose(solution.objective, rate / (spent + fixed), rtol=1e-9)


def test_a_new_folder_pays_for_no_elements(run, tmp_path, caplog):
    run(STUDY)
    results, computed = run(WIDER)
    assert computed == 4
    np.testing.assert_allclose(results["objective"][0], [efficiency(5, 0.01)] * 2, rtol=1e-9)
    with warnings.catch_warnings(action="error"):
        rb.load_results(tmp_path / "out")
    assert NOTICE not in caplog.text


@pytest.mark.parametrize("manifest", [True, False])
def test_an_old_folder_goes_on_as_it_began(run, begun, caplog, manifest):
    if not manifest:
        (begun / "manifest.json").unlink()
    # The first run shares no point with what is stored.
    run(WIDER | {"sweep": {"elements": [40]}})
    results, computed = run(WIDER | {"methods": ["no-ris", {"name": "no-ris", "label": "new"}]})
    assert computed == 1 + 6
    paid = [efficiency(elements, 0.01 + elements * 1e-3) for elements in (5, 40)]
    np.testing.assert_allclose(results["objective"], [paid, [efficiency(5, 0.01)] * 2], rtol=1e-9)
    assert caplog.text.count(f"'no-ris' {NOTICE}") == caplog.text.count(NOTICE) == 2


def test_readers_of_an_old_folder_are_told(begun, capsys):
    with pytest.warns(UserWarning, match=NOTICE):
        rb.load_results(begun)
    with pytest.raises(SystemExit):
        main(["report", str(begun), "--no-figures"])
    assert capsys.readouterr().out.count(NOTICE) == 1


def test_chunks_of_both_kinds_never_mix(run, begun, tmp_path):
    run(WIDER, "new")
    shutil.copytree(begun / "chunks", tmp_path / "new" / "chunks", dirs_exist_ok=True)
    with pytest.raises(rb.InputError, match=r"different method.*element_power"):
        run(WIDER, "new")


def test_with_nothing_else_to_pay_there_is_no_optimum(run, tmp_path):
    with pytest.raises(rb.InputError, match=r"'no-ris'.*Give static_power or min_sinr"):
        run(STUDY | {"problem": STUDY["problem"] | {"static_power": 0}})
    assert not (tmp_path / "out").exists()
