import math

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.scenarios import multipath

LINKS = ("bs_ris", "ris_user", "direct")
COUNT = 20_000
SPARSE = {"bs_ris_paths": 2, "ris_user_paths": 3, "direct_paths": 1}
SHADOWED = {f"{name}_shadowing_db": 2 + row for row, name in enumerate((*LINKS, "user"))}


def model(**settings):
    """Scattering alone, of unit power."""
    plain = {f"{link}_factor_db": -math.inf for link in LINKS} | {"path_loss": "none"}
    return rb.scenario("paper-sum-rate", **plain | {"elements": 6, "users": 3} | settings)


def entries(channels):
    return torch.cat([getattr(channels, link).flatten(1) for link in LINKS], 1)


def rank(matrices):
    return torch.linalg.matrix_rank(matrices, rtol=1e-12).unique().tolist()


@pytest.mark.parametrize("correlation", ["none", "sinc"])
@pytest.mark.parametrize("paths", [1, 2, 3, 9])
def test_the_rank_is_the_number_of_paths(paths, correlation):
    sparse = model(bs_ris_paths=paths, ris_rows=2, ris_correlation=correlation)
    assert rank(sparse.draw(50).bs_ris) == [min(paths, 4)]
    assert rank(sparse.estimate(50, 0.3).bs_ris) == [min(paths, 4)]


def test_one_path_is_a_plane_wave_from_any_direction_alike():
    single = model(ris_user_paths=1, ris_rows=2, ris_spacing=0.25)
    wave = single.draw(COUNT).ris_user[:, 0].reshape(-1, 2, 3)
    along_row, along_column = wave[..., 1:] / wave[..., :-1], wave[:, 1:] / wave[:, :1]
    for steps in (along_row.flatten(1), along_column.flatten(1)):
        cosines = steps[:, :1].angle() / (2 * math.pi * 0.25)
        assert (steps - torch.exp(0.5j * math.pi * cosines)).abs().max() < 1e-12
        # On a sphere each coordinate is uniform. Kolmogorov's bound, at a level of 1e-5.
        quantiles = (cosines.flatten().sort().values + 1) / 2
        assert (quantiles - torch.linspace(0, 1, COUNT)).abs().max() < 2.5 / COUNT**0.5


@pytest.mark.parametrize("correlation", ["none", "sinc"])
def test_entries_have_unit_power_and_the_correlation_of_isotropic_scattering(correlation):
    sparse = model(**SPARSE, ris_spacing=0.2, bs_spacing=0.3, ris_correlation=correlation)
    ris, bs = (np.sinc(2 * d * (np.arange(n) - np.c_[:n])) for n, d in [(6, 0.2), (4, 0.3)])
    blocks = [np.kron(ris, bs), *[ris] * 3, *[bs] * 3]
    expected = torch.block_diag(*map(torch.from_numpy, blocks))
    drawn = entries(sparse.draw(COUNT))
    # A product of two entries has a variance of at most 2.
    assert (drawn.mH @ drawn / COUNT - expected).abs().max() < 5 * (2 / COUNT) ** 0.5
    assert drawn.mean(0).abs().max() < 5 / COUNT**0.5


@pytest.mark.parametrize("path_loss", ["scaled", "literal"])
def test_paths_take_the_place_of_the_scattered_part(path_loss):
    settings = {"path_loss": path_loss, "line_of_sight": "steering", "bs_ris_factor_db": 6}
    sight = model(**settings).estimate(5, 1).bs_ris
    power = 1 if path_loss == "literal" else 0.01 / (100**2 + 50**2) / (1 + 10**0.6)
    expected = sight + power**0.5 * model(**SPARSE).draw(5).bs_ris
    torch.testing.assert_close(
        model(**SPARSE, **settings).draw(5).bs_ris, expected, rtol=1e-12, atol=0
    )


@pytest.mark.parametrize("path_loss", ["scaled", "none", "literal"])
def test_shadowing_is_one_log_normal_factor_per_link_and_user(path_loss):
    settings = {"path_loss": path_loss, "ris_correlation": "sinc", "direct_paths": 2}
    plain = rb.scenario("paper-sum-rate", **settings).draw(COUNT)
    shadowed = rb.scenario("paper-sum-rate", **settings, **SHADOWED).draw(COUNT)
    ratios = [getattr(shadowed, link) / getattr(plain, link) for link in LINKS]
    ratios[0] = ratios[0].flatten(1)[:, None]
    for ratio in ratios:
        assert (ratio / ratio[..., :1].abs() - 1).abs().max() < 1e-12
    levels = torch.cat([20 * ratio[..., 0].abs().log10() for ratio in ratios], 1).numpy()
    # The columns are F, g_1, g_2, d_1 and d_2.
    expected = np.diag([4.0, 9, 9, 16, 16])
    expected[1:, 1:] += 25 * np.tile(np.eye(2), (2, 2))
    deviations = np.sqrt(expected.diagonal())
    error = (levels.T @ levels / COUNT - expected) / np.outer(deviations, deviations)
    assert abs(error).max() < 5 * (2 / COUNT) ** 0.5
    assert abs(levels.mean(0) / deviations).max() < 5 / COUNT**0.5
    assert abs(((levels / deviations) ** 4).mean(0) - 3).max() < 5 * (96 / COUNT) ** 0.5


def test_an_estimate_knows_the_shadowing_and_misses_a_share_of_the_gains():
    share, sparse, shadowed = 0.3, model(**SPARSE), model(**SPARSE, **SHADOWED)
    true, estimate = entries(sparse.draw(COUNT)), entries(sparse.estimate(COUNT, share))
    error = true - estimate
    assert (error.abs().square().mean(0) / share - 1).abs().max() < 5 / COUNT**0.5
    assert (estimate.mH @ error).abs().max() / COUNT < 5 / COUNT**0.5
    factors = entries(shadowed.draw(9)) / true[:9]
    torch.testing.assert_close(
        entries(shadowed.estimate(9, share)), factors * estimate[:9], rtol=1e-12, atol=0
    )
    assert not entries(shadowed.estimate(9, 1)).any()


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize(("elements", "antennas"), [(37, 5), (1, 1), (7, 1)])
def test_a_realization_does_not_depend_on_the_batch(share, elements, antennas, monkeypatch):
    sparse = rb.scenario("jiang", elements=elements, antennas=antennas, **SPARSE, **SHADOWED)
    whole = entries(sparse.estimate(300, share, seed=5, first=10**12))
    monkeypatch.setattr(multipath, "_BLOCK", 500)
    for start, count in [(0, 1), (7, 3), (250, 50)]:
        part = sparse.estimate(count, share, seed=5, first=10**12 + start)
        assert torch.equal(entries(part), whole[start : start + count])
    assert (entries(sparse.estimate(300, share, seed=6, first=10**12)) != whole).all()


def test_a_sweep_keeps_the_paths_and_the_shadowing():
    small = model(**SPARSE, **SHADOWED).draw(5)
    large = model(**SPARSE, **SHADOWED, elements=9, antennas=7, users=4).draw(5)
    for link in LINKS:
        expected = getattr(small, link)
        leading = getattr(large, link)[:, : expected.shape[1], : expected.shape[2]]
        torch.testing.assert_close(leading, expected, rtol=0, atol=1e-12)
    two, three = (model(bs_ris_paths=paths).draw(5) for paths in (2, 3))
    assert rank(3**0.5 * three.bs_ris - 2**0.5 * two.bs_ris) == [1]
    assert torch.equal(two.ris_user, model().draw(5).ris_user)
    none, weak, strong = (model(user_shadowing_db=level).draw(5).direct for level in (0, 4, 8))
    torch.testing.assert_close(strong / none, (weak / none) ** 2, rtol=1e-12, atol=0)


def test_a_study_sweeps_both(tmp_path):
    sweep = {"bs_ris_paths": [1, "none"], "user_shadowing_db": [0, 8]}
    study = {"realizations": 4, "scenario": "paper-sum-rate", "methods": ["dft-ris"]}
    results = rb.run_study(study | {"sweep": sweep}, tmp_path)
    point = rb.scenario("paper-sum-rate", bs_ris_paths=1, user_shadowing_db=8)
    expected = rb.solve(point.draw(4), point.problem(), method="dft-ris").objective
    found = results["objective"].sel(bs_ris_paths="1", user_shadowing_db=8).squeeze()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("direct_paths", value) for value in (0, 2.5, True, "few", 1001)]
    + [("user_shadowing_db", value) for value in (-1, math.nan, math.inf, None, [1, 2])],
)
def test_bad_values_are_refused_by_name(name, value):
    with pytest.raises(rb.InputError, match=name):
        model(**{name: value})
