"""The x-step of the scale-free schedule: minimize the augmented Lagrangian subject to h₁ᴴh₂ = 0.

The exact form finds the global optimum. The fast form takes rounds of a fixed-point iteration
towards it, from y, so its error vanishes as x and y meet.

Source: Sun, Liu, Peng and Jorswieck, "Resource allocation for reconfigurable intelligent surface
aided broadcast channels". The fast form is not in the paper.
"""

import torch

from risbc_torch.methods.admm.iteration import Data, Minimizer, Subproblem
from risbc_torch.numerics.qcqp_fast import constrained, linearized_multiplier, refine
from risbc_torch.numerics.qcqp_step import XStep, solve_exactly
from risbc_torch.numerics.qcqp_stored import Guess, solve_stored
from risbc_torch.numerics.tensors import choose


def exact_step(data: Data, step: Subproblem, guess: Guess | None = None) -> Minimizer:
    """The global optimum; NaN where there is none, as where ρ leaves the step unbounded.

    Algorithm 1's steps share a decomposition, and go on from a `guess`. A step without one, as in
    Algorithm 2 whose weights change with every step, is solved on rays.
    """
    model, stored = data[0], data[1].stored
    root = model.metric.sqrt()
    if stored is None or guess is None:
        optimum = solve_exactly(exact_form(data, step))
    else:
        optimum, guess = solve_stored(stored, step.centre * root, guess)
    x = choose(optimum.solved, optimum.x, optimum.x.new_full((), torch.nan)) * root.reciprocal()
    found = Minimizer(x - step.centre, optimum.multiplier[:, None], about=x, guess=guess)
    if step.splitting is None:
        return found
    return found._replace(images=model.links.effective(x).flatten(1))


def exact_form(data: Data, step: Subproblem) -> XStep:
    """The x-step in double precision, in the variable √metric · x."""
    (model, penalties), double = data, torch.complex128
    root, maps = model.metric.sqrt(), model.maps()
    zeros, weights = maps.new_zeros(maps.shape[:3]), penalties.weights
    pull = zeros.clone()
    if step.splitting is not None:
        pull[:, 1] = weights[:, 1:] * (step.splitting.dual - step.splitting.z)
        weights = torch.cat([step.splitting.slope, weights[:, 1:]], 1)
    centre = (step.centre * root).to(double)
    return XStep(maps, zeros, centre, weights.to(torch.float64, copy=True), pull)


def fast_step(data: Data, step: Subproblem, rounds: int) -> Minimizer:
    """Some rounds of the fast form."""
    return (_gradient_rounds if step.splitting is None else _factored_rounds)(data, step, rounds)


def _gradient_rounds(data: Data, step: Subproblem, rounds: int) -> Minimizer:
    """Algorithm 1: ρ outweighs the objective's curvature, so a round linearizes that as well."""
    (model, penalties), x = data, step.y
    assert penalties.mixing is not None
    for left in reversed(range(rounds)):
        terms = model.links.cross(model.links.effective(x)[:, None]).flatten(1, 3)
        gradients = torch.bmm(penalties.mixing, terms)
        moves = gradients * model.inverse_metric[:, None]
        # Measured from half of x, the linearized constraint has no constant term.
        offset = torch.sub(step.centre, x, alpha=0.5)
        free = moves[:, 0].add_(offset)
        multiplier = linearized_multiplier(moves, gradients[:, 1:])
        move = constrained(free, moves[:, 1:], multiplier).sub_(offset)
        if left:
            x = step.centre + move
    return Minimizer(move, multiplier, about=x)


def _factored_rounds(data: Data, step: Subproblem, rounds: int) -> Minimizer:
    """Algorithm 2: ρ₂ adds a curvature above ρ, which the rounds invert by a stored response."""
    model, penalties = data
    assert step.splitting is not None
    assert penalties.response is not None
    z, dual, _, slope, images, centred = step.splitting
    first, second = penalties.weights.split(1, 1)
    for _ in range(rounds):
        # The slope has moved since the response was factored, and z pulls on h₂.
        extra = torch.cat([(slope - first) * images[:, : z.shape[1]], second * (dual - z)], 1)
        images, force, multiplier = refine(penalties.response, centred, images, extra)
    return Minimizer(model.pull(force.view(len(z), 1, 2, -1))[:, 0], multiplier, images)
