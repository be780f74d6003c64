"""The cases t* = 0 and t* = 1 of the sum rate: `admm.single_user`."""

import math

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import ExactVector, Matrix
from risbc_torch.kernels.language.records import is_set
from risbc_torch.kernels.methods.admm.iteration import find_images
from risbc_torch.kernels.methods.admm.runs import Runs
from risbc_torch.kernels.methods.admm.starts import align
from risbc_torch.kernels.numerics.linalg import copy, norm2, normalize, scale
from risbc_torch.kernels.search.batch import Realization, set_surface
from risbc_torch.kernels.search.orthogonality.gains import Goal, transmit
from risbc_torch.kernels.search.orthogonality.polish import place
from risbc_torch.methods.admm.single_user import CHECK_EVERY, MOST_RISE


@compiled
def serve_one_if_better(
    one: Realization, goal: Goal, runs: Runs, aligned: Matrix, surface: ExactVector
) -> None:
    """Replace the design in `one`, whose x is `surface`, if a single-user design beats it."""
    # The weights are equal, so rates compare as the products of 1 + SINR do.
    reached, most = one.sinr[0] + one.sinr[1] + one.sinr[0] * one.sinr[1], 0.0
    for user in range(2):
        find_images(one.links, aligned[user], runs.model.h)
        most = max(most, MOST_RISE * one.snr[user] * norm2(runs.model.h[user]))
    if one.feasible and not most > reached:
        return
    lopsided = goal.powers[0] == 0 or goal.powers[1] == 0
    converged, served, alone, extreme = _ascend(runs, aligned), 0, -1.0, False
    for user in range(2):
        set_surface(one, aligned[user])
        place(one, one.x, 1.0, False)
        transmit(one, goal)
        if goal.whitened[user] > alone:
            served, alone, extreme = user, goal.whitened[user], goal.powers[1 - user] == 0
    better = alone > reached
    wins = better and (extreme or lopsided) if one.feasible else better or extreme
    set_surface(one, aligned[served])
    place(one, one.x if wins else surface, 1.0, False)
    transmit(one, goal)
    if wins:
        one.converged, one.feasible = converged, one.feasible or extreme
        for user in range(2):
            copy(one.h[user], one.precoders[user])
            normalize(one.precoders[user])
        scale(one.precoders[1 - served], 0.0, one.precoders[1 - served])


@inlined
def _ascend(runs: Runs, aligned: Matrix) -> bool:
    """Take each user's aligned surface to its best. Whether both converged."""
    model, steps = runs.model, 0
    while steps < runs.max_iterations and not is_set(model.links.stop):
        steps, squares = steps + 1, 0.0
        for user in range(2):
            squares = max(squares, align(model.links, user, aligned[user], model.h[0], model.x))
        checked = steps % CHECK_EVERY == 0 or steps == runs.max_iterations
        if checked and math.sqrt(squares / len(model.x)) <= runs.tolerance:
            return True
    return False
