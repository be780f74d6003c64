"""The scale-free penalties: their first values, their updates, and the rescue of an x-step."""

import math

import torch
from torch import Tensor

from risbc_torch.methods.admm.iteration import (
    Data,
    Model,
    Penalties,
    State,
    Subproblem,
    conclude,
    fast_round,
    parts,
    subproblem,
)
from risbc_torch.methods.admm.updates import project
from risbc_torch.model.channel_map import ChannelMap
from risbc_torch.numerics.anderson import empty_memory
from risbc_torch.numerics.qcqp_fast import factor, largest_eigenvalue
from risbc_torch.numerics.qcqp_step import XStep, solve_exactly
from risbc_torch.numerics.tensors import abs2, choose, norm2, put, take, tiny, tree_map
from risbc_torch.search.orthogonal.constraints import lagrangian_gradient

# A run whose ρ has had to grow this much has unbounded multipliers: it is given up.
_MOST_GROWTH = 200.0
_GROWTH = 2.0
_DIVERGED = 10.0
_LEAST_SHARE = 0.02
# ρ₂ over the objective's slope in ‖z‖². The z-step needs 2 to be bounded and 4 to be stable.
_SECOND_PENALTY = 10.0
# Algorithm 2's penalties follow its slopes once these have moved by this factor.
_DRIFT = 1.3


def make_model(links: ChannelMap, snr: Tensor, weights: Tensor | None) -> Model:
    """A model whose penalties follow the strength of each element, as its multipliers do."""
    strengths = links.strengths()
    if weights is not None:
        shares = weights / weights.sum(-1, keepdim=True).clamp(min=tiny(weights))
        # Even a user without weight pulls on the elements, through the constraint.
        strengths = strengths * (shares + _LEAST_SHARE).to(strengths.dtype)[..., None]
    size = strengths.sum(1).sqrt()
    size = size + 1e-3 * size.mean(-1, keepdim=True) + tiny(size) ** 0.5
    return Model(links, snr, weights, size / size.mean(-1, keepdim=True))


def tune(model: Model, gains: Tensor, growth: Tensor, penalty: float) -> Penalties:
    """ρ = growth · penalty · λmax of the objective's curvature at `gains`, and its response."""
    columns = model.links.columns(model.metric.rsqrt()).flatten(2)
    gram = columns.mH @ columns
    slopes = model.slopes(gains).clamp(min=tiny(model.snr) ** 0.5)
    total = slopes.sum(-1, keepdim=True)
    largest = largest_eigenvalue(gram, (slopes / total).to(growth.dtype)[..., None])
    unit = 2 / (total * (penalty * growth * largest.clamp(min=1e-12))[:, None])
    weights = (slopes * unit).to(growth.dtype)
    if model.weights is None:
        weights[:, 1] = -_SECOND_PENALTY / 2 * growth * weights[:, 1].clamp(min=1e-12)
    return Penalties(factor(gram, weights[..., None]), unit, slopes, growth)


def first_state(data: Data, y: Tensor, depth: int) -> State:
    """The state at y, with the multipliers that come closest to making it stationary."""
    model, penalties = data
    h = model.links.effective(y)
    gains = norm2(h)
    slopes = (model.slopes(gains) * penalties.unit).to(gains.dtype)[..., None]
    terms = model.links.cross(h[:, None])[:, 0]
    gradient = lagrangian_gradient(y, model.links.adjoint(slopes * h).sum(1), terms)
    outward = (y.conj() * gradient).real / model.metric * (abs2(y) > 0.999)
    point = y * (1 + outward.clamp(0, 1))
    if model.weights is None:
        dual = h[:, 1] * (slopes[:, 1] / penalties.response.weights[:, 1])
        point = torch.cat([point, h[:, 1], dual], 1)
    unknown, memory = torch.full_like(gains, math.inf), empty_memory(point, depth)
    residual, merit = torch.ones_like(gains[:, 0]), torch.zeros_like(gains[:, 0])
    return State(point, y, gains, residual, merit, unknown, y, memory)


def review(data: Data, state: State, running: Tensor, penalty: float) -> State:
    """Raise ρ where a running row has stalled or diverged, and follow Algorithm 2's slopes.

    The penalties are updated in place, so that their large response is not part of the state.
    """
    model, penalties = data
    progress = torch.stack([state.residual, state.merit], 1)
    lost = ~(state.residual < _DIVERGED)
    due = stalled = lost | (progress >= state.checked).all(1)
    if model.weights is None:
        drift = (model.slopes(state.gains) / penalties.slopes).log().abs()
        due = due | (drift > math.log(_DRIFT)).any(1)
    count, any_stalled = (torch.stack([due, stalled]) & running).sum(1).tolist()
    state = state._replace(checked=progress, anchor=choose(lost, state.anchor, state.y))
    if not count:
        return state
    rows = torch.nonzero_static(due & running, size=count)[:, 0]
    (model, old), some, stalled, lost = take((data, state, stalled, lost), rows)
    if any_stalled:
        depth = some.memory.image_changes.shape[1]
        some = choose(~lost, some, first_state((model, old), some.anchor, depth))
        some = _rescue((model, old), some, stalled)
    new = tune(model, some.gains, torch.where(stalled, _GROWTH * old.growth, old.growth), penalty)
    tree_map(lambda whole, part: whole.index_copy_(0, rows, part), penalties, new)
    return put(state, rows, _rescaled(model, some, old, new))


def stop_error(data: Data, state: State) -> Tensor:
    """The residual, weighted so that a large ρ cannot pass the stop test by freezing x."""
    growth = data[1].growth
    return (state.residual * growth).masked_fill(growth > _MOST_GROWTH, math.inf)


def _rescaled(model: Model, state: State, old: Penalties, new: Penalties) -> State:
    """The state with the same y, z and multipliers under new penalties."""
    b, z, dual = parts(model, state.point)
    y, ratio = project(b), (new.unit / old.unit).to(state.gains.dtype)
    if model.weights is None:
        dual = dual * (ratio * old.response.weights[:, 1] / new.response.weights[:, 1])
    return state._replace(
        point=torch.cat([y + (b - y) * ratio, z, dual], 1),
        checked=torch.full_like(state.checked, math.inf),
        memory=state.memory._replace(age=torch.zeros_like(state.memory.age)),
    )


def exact_form(model: Model, step: Subproblem) -> XStep:
    """The x-step in double precision, in the variable √metric · x."""
    root, double = model.metric.sqrt(), torch.complex128
    maps = model.links.columns(1 / root).permute(0, 2, 3, 1).to(double)
    zeros = maps.new_zeros(step.start.shape)
    pull = zeros if step.pull is None else step.pull.to(double)
    return XStep(maps, zeros, (step.centre * root).to(double), step.weights[..., 0].double(), pull)


def _rescue(data: Data, state: State, stalled: Tensor) -> State:
    """Where the fast x-step of a stalled run diverges, take that step with the general solver."""
    step = subproblem(data, state.point)
    images = [step.start]
    for _ in range(4):
        images.append(fast_round(data[1].response, step, images[-1]).images)
    early, late = (norm2((images[i + 1] - images[i]).flatten(1)) for i in (1, 3))
    settled = late <= early + 1e-10 * norm2(step.start.flatten(1))
    rows = (stalled & ~settled & state.point.isfinite().all(1)).nonzero()[:, 0]
    if not len(rows):
        return state
    data, some, step = take((data, state, step), rows)
    exact, dtype = exact_form(data[0], step), some.y.dtype
    optimum = solve_exactly(exact)
    x, h = optimum.x.to(dtype) * data[0].metric.rsqrt(), exact.images(optimum.x).to(dtype)
    fresh = some._replace(memory=some.memory._replace(age=torch.zeros_like(some.memory.age)))
    after = conclude(data, fresh, step, x, h, optimum.multiplier.to(dtype))
    return put(state, rows, choose(optimum.solved, after, some))
