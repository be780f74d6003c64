import torch

from risbc_torch.numerics.driver import STALLED_STEPS, Iteration, Traced, continue_traces, iterate


def shrinking(**options):
    return Iteration(lambda rate, x: rate * x, lambda _, x: x, 1e-3, 20, check_every=2, **options)


def test_each_row_stops_on_its_own(device):
    rates = torch.tensor([0.1, 0.5, 0.99, torch.nan], dtype=torch.float64, device=device)
    outcome = iterate(shrinking(), rates, torch.ones_like(rates))
    assert outcome.iterations.tolist() == [4, 10, 20, 2]
    assert outcome.converged.tolist() == [True, True, False, False]
    torch.testing.assert_close(outcome.state[:3], rates[:3] ** outcome.iterations[:3])
    assert outcome.state[3] == 1


def test_finished_rows_stop_costing_time_and_hold_their_trace(device):
    rates = torch.tensor([0.01] * 9 + [0.9], dtype=torch.float64, device=device)
    sizes = []

    def record(_, x):
        sizes.append(len(x))
        return {"x": x}

    outcome = iterate(shrinking(record=record), rates, torch.ones_like(rates))
    assert sizes == [10, 10] + [1] * 18
    assert (outcome.history["x"][0, 1:] == outcome.state[0]).all()


def test_traces_continue_where_each_row_ended(device):
    first = {"x": torch.tensor([[1, 1, 1], [1, 2, 3]], device=device)}
    second = {"x": torch.tensor([[7, 8], [7, 8]], device=device)}
    joined = continue_traces(
        *(
            Traced(traces, torch.tensor(steps, device=device))
            for traces, steps in [(first, [1, 3]), (second, [2, 0])]
        )
    )
    assert joined["x"].tolist() == [[1, 7, 8, 8, 8], [1, 2, 3, 3, 3]]


def test_a_row_that_has_stalled_stops_under_any_limit(device):
    # The first row ends early, so that the others are compacted between two reviews.
    rates = torch.tensor([0.975, 0.975, 1, 0.995], dtype=torch.float64, device=device)
    solver = Iteration(lambda rate, x: rate * x, lambda _, x: x, 1e-3, 10**30, loss=torch.log)
    outcome = iterate(solver, rates, torch.ones_like(rates))
    assert outcome.converged.tolist() == [True, True, False, True]
    assert outcome.iterations[2] == 2 * STALLED_STEPS
