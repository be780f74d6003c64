"""A `CustomProblem` in studies."""

import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import risbc_torch as rb

STUDY = {"realizations": 3, "methods": ["dft-ris"], "designs": True}
MODEL = rb.scenario("paper-sum-rate", elements=4, antennas=3, path_loss="none")


def secrecy(link, leakage=1.0):
    heard = link.received[..., 0]
    return (1 + heard[..., 0]).log2() - (1 + leakage * heard[..., 1]).log2() - 20


def floor(link, min_sinr=2.0):
    return link.sinr - min_sinr


def common_stream(link):
    return link.sinr.log1p().sum(-1) + link.received[..., 2].log1p().mean(-1)


def flat(channels, problem):
    return torch.ones(4)


SECRECY = rb.CustomProblem(secrecy, power=1, noise=1, streams=1, label="Secrecy", unit="bit")


@pytest.mark.parametrize("problem", [SECRECY, replace(SECRECY, objective=common_stream, streams=3)])
def test_designs_are_stored_in_their_own_shape(run, problem):
    results, _ = run(STUDY, scenario=MODEL, problem=problem, methods={"mine": flat})
    assert results["solved"].all()
    assert results["precoders"].dims[-2] == ("beam" if problem.streams > 2 else "user")
    for label in ("dft-ris", "mine"):
        stored = results.sel(label=label)
        design = stored["theta"].values, stored["precoders"].values
        scored = rb.evaluate(MODEL.draw(3), problem, *design)
        np.testing.assert_allclose(scored.objective, stored["objective"])
        np.testing.assert_allclose(scored.sinr, stored["sinr"])


def test_parameters_of_its_functions_are_swept(run):
    problem = replace(SECRECY, constraints=floor)
    sweep = {"leakage": [0, 1], "min_sinr": [1, 1e6], "power": [2]}
    results, _ = run(STUDY | {"sweep": sweep}, scenario=MODEL, problem=problem)
    assert results["solved"].sel(min_sinr=1).all()
    assert (results["status"].sel(min_sinr=1e6) == rb.Status.NO_FEASIBLE_POINT).all()
    # With no leakage it is the one user's rate, for which MRT is best.
    alone = results.sel(leakage=0, min_sinr=1).squeeze()
    gain = MODEL.draw(3).effective(alone["theta"].values)[:, 0].norm(dim=-1).square()
    np.testing.assert_allclose(alone["objective"], (1 + 2 * gain).log2() - 20, rtol=1e-5)
    problem = replace(problem, objective=lambda link, leakage, power: link.power)
    with pytest.raises(rb.InputError, match="ambiguous"):
        run(STUDY | {"sweep": sweep}, scenario=MODEL, problem=problem)


def test_it_resumes_and_is_known_by_its_fingerprint(run):
    @dataclass
    class Leaky:
        leakage: float

        def __call__(self, link):
            return secrecy(link, self.leakage)

    problem = replace(SECRECY, objective=Leaky(1))
    run(STUDY, scenario=MODEL, problem=problem, realizations=2)
    renamed = replace(SECRECY, objective=Leaky(1), label="Secrecy rate")
    results, computed = run(STUDY, scenario=MODEL, problem=renamed)
    assert (computed, results["quantity"].item(), results["unit"].item()) == (
        1,
        "Secrecy rate",
        "bit",
    )
    for change, words in [
        ({"objective": Leaky(2)}, "the objective is another"),
        ({"constraints": floor}, "constraints.* is not set there"),
        ({"streams": 2}, "streams is 1 there"),
    ]:
        with pytest.raises(rb.InputError, match=f"different study: .*{words}"):
            run(STUDY, scenario=MODEL, problem=replace(problem, **change))


def test_constraints_are_judged_on_the_true_channels(run):
    problem = rb.CustomProblem(lambda link: -link.power, power=100, noise=1, constraints=floor)
    informed = {"name": "dft-ris", "label": "informed", "true_effective_channel": True}
    study = STUDY | {"csi_error": 0.3, "methods": ["dft-ris", informed]}
    results, _ = run(study, scenario=MODEL, problem=problem)
    met = (results["sinr"] >= 2 * (1 - 1e-5)).all("user")
    np.testing.assert_array_equal(results["solved"], met)
    assert met.all("realization").values.tolist() == [False, True]


def test_a_method_may_have_a_built_in_objective_but_no_other_function(run):
    rate = {"name": "dft-ris", "label": "rate", "problem": {"objective": "sum-rate"}}
    results, _ = run(STUDY | {"methods": ["dft-ris", rate]}, scenario=MODEL, problem=SECRECY)
    assert results["quantity"].values.tolist() == ["Secrecy", "Sum rate"]
    for change in ({"objective": common_stream}, {"constraints": floor}):
        with pytest.raises(rb.InputError, match="one objective of your own"):
            run(STUDY | {"methods": [rate | {"problem": change}]}, scenario=MODEL, problem=SECRECY)


def test_it_runs_on_dask(run, tmp_path, assert_same):
    from tests.studies.test_cluster import make_cluster

    study = STUDY | {"scenario": MODEL, "problem": SECRECY, "sweep": {"leakage": [0.5, 1]}}
    with make_cluster(tmp_path) as cluster:
        cluster.scale(1)
        results, _ = run(study, scheduler=cluster.scheduler_address)
    assert_same(results, run(study, "in process")[0])


def test_a_report_needs_none_of_its_code(run, tmp_path):
    run(STUDY | {"methods": ["dft-ris", "no-ris"]}, scenario=MODEL, problem=SECRECY)
    line = [sys.executable, "-m", "risbc_torch", "report", "out", "--export", "all.nc"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Secrecy in bit" in done.stdout


def test_a_demand_in_decibels_reaches_its_function_as_the_ratio_on_the_axis(run):
    problem = replace(SECRECY, constraints=floor)
    study = STUDY | {
        "scenario": MODEL,
        "problem": problem,
        "methods": [rb.DftRis(max_iterations=5)],
    }
    written, _ = run(study | {"sweep": {"min_sinr": ["10 dB"]}})
    plain, _ = run(study | {"sweep": {"min_sinr": [10]}}, "plain")
    np.testing.assert_array_equal(written["objective"], plain["objective"])


def test_a_users_key_takes_no_meaning_from_the_librarys(run):
    def mixed(link, weight=0.5, n_x=1):
        return weight * n_x * link.sinr.sum(-1)

    study = STUDY | {"sweep": {"weight": [0.2, 0.8], "n_x": [1, 2]}}
    results, _ = run(study, scenario=MODEL, problem=replace(SECRECY, objective=mixed))
    table = rb.figure_table(rb.plot_sweep(results, "weight", rates="pooled", panels="n_x"))
    assert list(table)[:3] == ["Weight", "dft-ris, N x = 1", "dft-ris, N x = 2"]
