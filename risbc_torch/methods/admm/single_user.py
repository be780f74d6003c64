"""The cases t* = 0 and t* = 1 of the sum rate, where one user gets all the power.

Source: Sun, Liu, Peng and Jorswieck, "Resource allocation for reconfigurable intelligent surface
aided broadcast channels".
"""

import torch
from torch import Tensor

from risbc_torch.methods.admm.iteration import Settings
from risbc_torch.methods.admm.updates import true_objective
from risbc_torch.model.channel_map import ChannelMap, divide_out, extend
from risbc_torch.numerics.driver import Iteration, iterate
from risbc_torch.numerics.tensors import choose, norm2, put, take, unit_rows
from risbc_torch.search.batch import Batch
from risbc_torch.search.method import Design
from risbc_torch.search.starts import align

# How much a user's gain may still rise after the few steps of an aligned start.
MOST_RISE = 2.0
CHECK_EVERY = 4


def serve_one_if_better(
    batch: Batch, links: ChannelMap, aligned: Tensor, design: Design, settings: Settings
) -> Design:
    """Put the single-user design in place of a two-user design that it beats.

    One user needs no orthogonality. As in the paper, the case arises only where the closed-form
    power split is t* = 0 or 1: at ADMM's orthogonal point, or at the single user's best surface.
    Where neither that nor an orthogonal point is found, the better design is kept as infeasible.
    """
    assert design.feasible is not None
    rate = true_objective(batch.whitened(design.x), batch.weighted_sum)
    most = batch.snr * norm2(links.images(aligned)) * MOST_RISE
    most = batch.objective.weights[0] * most.amax(1).log1p() / most.new_full((), 2).log()
    rows = ((most > rate) | ~design.feasible).nonzero()[:, 0]
    if not len(rows):
        return design

    def step(links: ChannelMap, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        x = align(links, state[0])
        return x, (norm2(x - state[0]).amax(1) / x.shape[-1]).sqrt()

    solver = Iteration(
        step, lambda _, state: state[1], settings.tolerance, settings.max_iterations, CHECK_EVERY
    )
    some, start, exact, snr = take((links, aligned, batch.links, batch.snr), rows)
    outcome = iterate(solver, some, (start, norm2(start[:, 0])))
    first, second = divide_out(outcome.state[0].to(torch.complex128)).unbind(1)
    own = snr * torch.stack(
        [norm2(exact.effective(extend(x))[:, k]) for k, x in enumerate((first, second))], 1
    )
    serves_first = own[:, 0] >= own[:, 1]
    served = torch.stack([serves_first, ~serves_first], 1)
    x = choose(serves_first, first, second)
    h = exact.effective(extend(x))
    extreme = (batch.weighted_sum.split_power(snr * norm2(h)) * ~served).sum(1) == 0
    better = batch.objective.value(own * served) > rate[rows]
    lopsided = (norm2(design.precoders[rows]) == 0).any(1)
    orthogonal = design.feasible[rows]
    wins = torch.where(orthogonal, better & (extreme | lopsided), better | extreme)

    old = design.x, design.precoders, design.converged, design.feasible
    new = x, unit_rows(h) * served[..., None], outcome.converged, orthogonal | extreme
    x, precoders, converged, feasible = put(old, rows, choose(wins, new, take(old, rows)))
    return Design(x, precoders, converged, design.iterations, feasible, design.history)
