"""Printing, indexing and converting what `solve` and `evaluate` return."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import risbc_torch as rb
from risbc_torch.model.units import Quantity


@pytest.fixture(scope="module", params=["Solution", "Evaluation"])
def designs(request, rayleigh):
    """Six designs, of which the third is for invalid channels."""
    channels, problem = rayleigh(), rb.SumRate(1, 1)
    channels.direct[2] = torch.nan
    solution = rb.solve(channels, problem, history=True)
    if request.param == "Solution":
        return solution
    return rb.evaluate(channels, problem, solution.theta.requires_grad_(), solution.precoders)


def test_printing_is_a_short_summary_of_the_feasible_designs(designs):
    lines = repr(designs).splitlines()
    assert len(lines) == 5
    assert lines[0].startswith(type(designs).__name__)
    assert "B=6, N=12, M=3, K=2" in lines[0]
    mean = designs.objective.nanmean().item()
    assert f"Sum rate: {mean:.4g} bit/s/Hz on average of the 5 feasible designs" in lines[1]
    assert lines[3].endswith("5 CONVERGED, 1 INVALID_INPUT")
    assert "no design is feasible" in repr(designs[2])
    assert "B=0" in repr(designs[:0])


def test_a_power_is_printed_as_the_mean_of_the_watts_in_dbm(designs):
    watts = designs.objective.new_tensor([1e-3, 199e-3])
    powers = replace(designs[:2], objective=watts, quantity=Quantity("Power", "W", "dBm", True))
    assert "Power: 20 dBm on average, from 0 to 22.99" in repr(powers)


@pytest.mark.parametrize(
    ("index", "rows"),
    [
        (1, [1]),
        (-1, [5]),
        (slice(1, 5, 2), [1, 3]),
        ([4, 0], [4, 0]),
        (np.arange(6) > 3, [4, 5]),
        (torch.tensor(3), [3]),
    ],
)
def test_indexing_selects_realizations_of_every_field(designs, index, rows):
    part = designs[index]
    assert type(part) is type(designs)
    expected = designs.to_dataset().isel(realization=rows).drop_vars("realization")
    assert part.to_dataset().drop_vars("realization").identical(expected)


def test_indexing_ends_and_explains(designs):
    assert [len(one) for one in designs] == [1] * 6
    with pytest.raises(TypeError, match="attributes"):
        designs["theta"]


def test_conversions_keep_every_number_and_name_the_axes(designs):
    results, table = designs.to_dataset(), designs.to_dataframe()
    assert results["precoders"].dims == ("realization", "user", "antenna")
    assert results["objective"].attrs == {"long_name": "Sum rate", "units": "bit/s/Hz"}
    np.testing.assert_array_equal(results["theta"], designs.theta.numpy(force=True))
    np.testing.assert_array_equal(table[["sinr_0", "sinr_1"]], designs.sinr.numpy(force=True))
    assert table["status"][1:3].tolist() == ["converged", "invalid_input"]
    if isinstance(designs, rb.Solution):
        assert results["history_objective"].dims == ("realization", "iteration")
        assert (results.attrs["method"], results["iteration"][0]) == ("joint", 1)
    else:
        assert {"feasible", "violations_power"} <= set(table)
    results["sinr"][:] = -1
    assert not (designs.sinr == -1).any()
