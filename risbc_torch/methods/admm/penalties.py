"""The scale-free penalties: their first values, and their updates where a run stalls."""

import math

import torch
from torch import Tensor

from risbc_torch.methods.admm.iteration import (
    Data,
    Model,
    Penalties,
    Settings,
    State,
    parts,
)
from risbc_torch.methods.admm.updates import Product, project
from risbc_torch.model.channel_map import ChannelMap
from risbc_torch.numerics.anderson import empty_memory
from risbc_torch.numerics.qcqp_fast import factor
from risbc_torch.numerics.qcqp_step import whitened
from risbc_torch.numerics.tensors import (
    abs2,
    cast,
    choose,
    norm2,
    put,
    take,
    tiny,
    tree_map,
    unit_rows,
)
from risbc_torch.search.orthogonality.constraints import lagrangian_gradient

# A run whose ρ has had to grow this much has unbounded multipliers: it is given up.
_MOST_GROWTH = 200.0
_GROWTH = 2.0
_DIVERGED = 10.0
# Above this residual, one check without progress is a stall. Below it, rounding or one failed
# extrapolation can hide the progress, so it takes several, unless the run has stalled often.
_UNSETTLED = 0.1
_PATIENCE = 3
_TRUSTED_GROWTH = 4.0
_LEAST_SHARE = 0.02
# ρ₂ over the objective's slope in ‖z‖². The z-step needs 2 to be bounded and 4 to be stable.
_SECOND_PENALTY = 10.0
# Algorithm 2's penalties follow its slopes once these have moved by this factor.
_DRIFT = 1.3
_POWER_STEPS = 4


def make_model(links: ChannelMap, snr: Tensor, weights: Tensor | None) -> Model:
    """A model whose penalties follow the strength of each element, as its multipliers do."""
    strengths = links.strengths()
    if weights is not None:
        shares = weights / weights.sum(-1, keepdim=True).clamp(min=tiny(weights))
        # Even a user without weight pulls on the elements, through the constraint.
        strengths = strengths * (shares + _LEAST_SHARE).to(strengths.dtype)[..., None]
    size = strengths.sum(1).sqrt()
    size = size + 1e-3 * size.mean(-1, keepdim=True) + tiny(size) ** 0.5
    metric = size / size.mean(-1, keepdim=True)
    return Model(links, snr, weights, metric, (1 / metric).to(metric.dtype.to_complex()))


def tune(model: Model, gains: Tensor, growth: Tensor, settings: Settings) -> Penalties:
    """The penalties with ρ = growth · penalty · λmax of the objective's curvature at `gains`."""
    slopes = model.slopes(gains).clamp(min=tiny(model.snr) ** 0.5)
    total = slopes.sum(-1, keepdim=True)
    largest = largest_eigenvalue(model, (slopes / total).to(growth.dtype))
    unit = 2 / (total * (settings.penalty * growth * largest.clamp(min=1e-12))[:, None])
    weights = (slopes * unit).to(growth.dtype)
    if model.weights is not None:
        prepared = whitened(model.maps(), weights) if settings.exact else None
        return Penalties(weights, unit, slopes, growth, whitened=prepared)
    weights[:, 1] = -_SECOND_PENALTY / 2 * growth * weights[:, 1].clamp(min=1e-12)
    product = cast(Product.of(model.snr, unit), growth.dtype)
    if settings.exact:
        return Penalties(weights, unit, slopes, growth, product)
    columns = model.links.columns(model.metric.rsqrt()).flatten(2)
    return Penalties(weights, unit, slopes, growth, product, factor(columns.mH @ columns, weights))


def largest_eigenvalue(model: Model, weights: Tensor) -> Tensor:
    """λmax of Σ weights_k E_kᴴE_k over the metric, (B,), from below by two power iterations."""
    strongest = (model.links.strengths() / model.metric[:, None]).argmax(-1, keepdim=True)
    x = model.inverse_metric.new_zeros(len(weights), 2, model.metric.shape[1])
    x, root = x.scatter_(-1, strongest, 1), model.inverse_metric.sqrt()[:, None]
    for _ in range(_POWER_STEPS):
        images = model.links.effective(unit_rows(x) * root) * weights[:, None, :, None]
        x = torch.add(*model.links.adjoint(images).unbind(2)) * root
    return norm2(x).amax(-1).sqrt()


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
        dual = h[:, 1] * (slopes[:, 1] / penalties.weights[:, 1:])
        point = torch.cat([point, h[:, 1], dual], 1)
    unknown, memory = torch.full_like(gains, math.inf), empty_memory(point, depth)
    residual, merit = torch.ones_like(gains[:, 0]), torch.zeros_like(gains[:, 0])
    return State(point, y, gains, residual, merit, unknown, torch.zeros_like(merit), y, memory)


def review(data: Data, state: State, running: Tensor, settings: Settings, checks: int) -> State:
    """Raise ρ where a running row has stalled or diverged, and follow Algorithm 2's slopes.

    The penalties are updated in place, so that their large response is not part of the state.
    """
    model, penalties = data
    progress = torch.stack([state.residual, state.merit], 1)
    lost = ~(state.residual < _DIVERGED)
    idle = (state.idle + 1) * (progress >= state.least).all(1)
    trusted = (state.residual < _UNSETTLED) & (penalties.growth <= _TRUSTED_GROWTH)
    due = stalled = lost | (idle >= torch.where(trusted, _PATIENCE, 1))
    # The slopes settle early, so they are followed at checks 1, 2, 4, 8 and so on.
    if model.weights is None and checks.bit_count() == 1:
        drift = (model.slopes(state.gains) / penalties.slopes).log().abs()
        due = due | (drift > math.log(_DRIFT)).any(1)
    count, any_lost = (torch.stack([due, lost]) & running).sum(1).tolist()
    state = state._replace(
        least=progress.minimum(state.least),
        idle=idle,
        checkpoint=choose(lost, state.checkpoint, state.y),
    )
    if not count:
        return state
    rows = torch.nonzero_static(due & running, size=count)[:, 0]
    (model, old), some, stalled = take((data, state, stalled), rows)
    if any_lost:
        some = choose(
            ~lost[rows], some, first_state((model, old), some.checkpoint, some.memory.depth)
        )
    new = tune(model, some.gains, torch.where(stalled, _GROWTH * old.growth, old.growth), settings)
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
        dual = dual * (ratio * old.weights[:, 1:] / new.weights[:, 1:])
    return state._replace(
        point=torch.cat([y + (b - y) * ratio, z, dual], 1),
        least=torch.full_like(state.least, math.inf),
        idle=torch.zeros_like(state.idle),
        memory=state.memory.cleared(),
    )
