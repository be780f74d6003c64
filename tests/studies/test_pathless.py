"""Users with no path at all are counted and named."""

import math

import numpy as np
import pytest
import xarray as xr

import risbc_torch as rb
from risbc_torch.cli.main import main
from risbc_torch.model.pathless import without_path


@pytest.fixture
def channels(rayleigh):
    """User 1 has no path in realizations 2 and 5, and user 0 no direct one in realization 3."""
    channels = rayleigh()
    f, g, d = channels.bs_ris, channels.ris_user, channels.direct
    g[2, 1] = d[2, 1] = d[3, 0] = g[3, 0, 0] = 0
    # It sees only elements that the base station does not reach.
    f[5, :4] = g[5, 1, 4:] = d[5, 1] = 0
    return channels


def test_a_path_is_a_direct_link_or_both_links_of_one_element(channels):
    cascaded = channels.ris_user.conj()[..., None] * channels.bs_ris[:, None]
    for each in (channels, rb.Channels.from_cascaded(cascaded, channels.direct)):
        assert np.argwhere(without_path(each)).tolist() == [[2, 1], [5, 1]]
        assert np.argwhere(without_path(each, surface=False)).tolist() == [[2, 1], [3, 0], [5, 1]]
    channels.bs_ris[2, 0, 0] = math.nan
    assert np.argwhere(without_path(channels)).tolist() == [[5, 1]]


@pytest.mark.parametrize("engine", ["torch", "auto"])
@pytest.mark.parametrize(
    "problem",
    [
        rb.SumRate(1, 1),
        rb.SumRate(1, 1, min_sinr=0.1),
        rb.WeightedSinr(1, 1),
        rb.MaxMinSinr(1, 1),
        rb.MinPower(noise=1, min_sinr=1),
        rb.EnergyEfficiency(1, 1, static_power=1),
        rb.Capacity(1, 1),
    ],
    ids=repr,
)
def test_a_solution_names_them(channels, problem, engine):
    solution = rb.solve(channels, problem, "joint", engine=engine, chunk_size=4)
    assert solution.no_path.nonzero().tolist() == [[2, 1], [5, 1]]
    assert "2 users have no path at all, in 2 realizations: user 1 in realizations 2, 5." in (
        repr(solution)
    )
    assert "raise" not in repr(solution)


def test_only_a_solution_that_has_such_users_speaks_of_them(channels):
    solution = rb.solve(channels, rb.SumRate(1, 1), "no-ris")
    assert solution.to_dataset()["no_path"].sum() == 3
    assert "user 0 in realization 0." in repr(solution[3])
    assert "no path" not in repr(solution[:2])
    # A user who is switched off has the SINR 0 too.
    weak = rb.solve(channels[:2], rb.SumRate(1, 1, weights=[1, 0]), "no-ris")
    assert (weak.sinr[:, 1] == 0).all()
    assert weak.no_path is None


def test_the_command_writes_chunks_with_and_without_them(channels, tmp_path, capsys):
    rb.save_channels(tmp_path / "c.npz", channels)
    flags = [
        "--objective",
        "sum-rate",
        "--power",
        "1W",
        "--noise",
        "1W",
        "--method",
        "dft-ris",
        "--chunk-size",
        "2",
    ]
    with pytest.raises(SystemExit) as stop:
        main(["solve", str(tmp_path / "c.npz"), *flags, "--out", str(tmp_path / "s.npz")])
    assert stop.value.code == 0
    assert "user 1 in realizations 2, 5." in capsys.readouterr().out
    with np.load(tmp_path / "s.npz") as file:
        assert np.argwhere(file["sinr"] == 0).tolist()[0] == [2, 1]


def test_a_run_its_dataset_and_its_report_name_them(channels, run, tmp_path, capsys):
    study = {
        "problem": {"objective": "sum-rate", "power": 1, "noise": 1},
        "sweep": {"users": [1, 2]},
        "methods": ["dft-ris", "random-ris", "no-ris"],
    }
    named = "For dft-ris, random-ris: 2 users have no path at all, in 2 realizations: user 1 in "
    # The second run computes nothing, and the third computes all again in other chunks.
    for designs, size in ((False, 4), (False, 4), (True, 3)):
        with pytest.warns(UserWarning, match="no path") as caught:
            results, _ = run(study | {"designs": designs}, channels=channels, chunk_size=size)
        assert str(caught[0].message).startswith(f"{named}realizations 2, 5.")
        assert str(caught[1].message).startswith("For no-ris: 3 users")
    lost = results["no_path"].sel(label="dft-ris")
    assert np.argwhere(lost.values).tolist() == [[1, 2, 1], [1, 5, 1]]
    assert results["sinr"].where(results["no_path"]).max() == 0
    with pytest.raises(SystemExit):
        main(["report", str(tmp_path / "out"), "--export", str(tmp_path / "a.nc")])
    assert f"{named}realizations 2, 5." in capsys.readouterr().out
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc")["no_path"], results["no_path"])
    with pytest.warns(UserWarning, match="1 user has no path at all, in 1 realization:"):
        fewer, _ = run(study | {"methods": ["dft-ris"]}, channels=channels, realizations=4)
    assert fewer["no_path"].sum() == 1
