"""The x-step of the scale-free schedule: minimize the augmented Lagrangian subject to h₁ᴴh₂ = 0.

The exact form finds the global optimum. The fast form takes rounds of a fixed-point iteration
towards it, from y, so its error vanishes as x and y meet.
"""

import torch

from risbc_torch.methods.admm.iteration import Data, Minimizer, Subproblem
from risbc_torch.numerics.qcqp_fast import constrained, linearized_multiplier, refine
from risbc_torch.numerics.qcqp_step import XStep, solve_exactly
from risbc_torch.numerics.tensors import choose


def exact_step(data: Data, step: Subproblem) -> Minimizer:
    """The global optimum; NaN where there is none, as where ρ leaves the step unbounded."""
    posed = exact_form(data, step)
    optimum = solve_exactly(posed, data[1].whitened)
    x = choose(optimum.solved, optimum.x, optimum.x.new_full((), torch.nan))
    move = (x - posed.centre) * data[0].metric.rsqrt()
    found = move, posed.images(x).flatten(1), optimum.multiplier[:, None]
    return Minimizer(*(part.to(step.y.dtype) for part in found))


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
    links, inverse_metric = data[0].links, data[0].inverse_metric
    first, second = data[1].weights.split(1, 1)
    x, images = step.y, step.start
    for left in reversed(range(rounds)):
        terms = links.cross(images.view(len(x), 1, 2, -1)).flatten(1, 3)
        moves = terms * inverse_metric[:, None]
        free, along_u, along_w, other = moves.unbind(1)
        pull = torch.addcmul(free * first, other, second)
        # Measured from half of x, the linearized constraint has no constant term.
        torch.sub(step.centre + pull, x, alpha=0.5, out=free)
        multiplier = linearized_multiplier(moves[:, :3], terms[:, 1:3])
        move = constrained(pull, along_u, along_w, multiplier)
        if left:
            x = step.centre + move
            images = links.effective(x).flatten(1)
    return Minimizer(move, images, multiplier, x)


def _factored_rounds(data: Data, step: Subproblem, rounds: int) -> Minimizer:
    """Algorithm 2: ρ₂ adds a curvature above ρ, which the rounds invert by a stored response."""
    (model, penalties), images = data, step.start
    assert step.splitting is not None
    assert penalties.response is not None
    (z, dual, _, slope, centred), (first, second) = step.splitting, penalties.weights.split(1, 1)
    for _ in range(rounds):
        # The slope has moved since the response was factored, and z pulls on h₂.
        extra = torch.cat([(slope - first) * images[:, : z.shape[1]], second * (dual - z)], 1)
        images, force, multiplier = refine(penalties.response, centred, images, extra)
    pulls = model.links.adjoint(force.view(len(z), 2, -1))
    return Minimizer(torch.add(*pulls.unbind(1)).mul_(model.inverse_metric), images, multiplier)
