"""The scale-free penalties: their first values, and their updates where a run stalls.

They take the place of the paper's schedule, which is in `literal`.
"""

import math

import torch
from torch import Tensor

from risbc_torch.methods.admm.iteration import (
    Coupling,
    Data,
    Model,
    Penalties,
    Settings,
    State,
    parts,
)
from risbc_torch.methods.admm.updates import Product, project
from risbc_torch.model.channel_map import Cascaded, ChannelMap
from risbc_torch.numerics.anderson import empty_memory
from risbc_torch.numerics.qcqp_fast import as_reals, factor
from risbc_torch.numerics.qcqp_stored import decompose
from risbc_torch.numerics.tensors import (
    abs2,
    cast,
    choose,
    norm2,
    put,
    take,
    tiny,
    tree_map,
)
from risbc_torch.search.orthogonality.constraints import lagrangian_gradient

# A run whose ρ has had to grow this much has unbounded multipliers: it is given up.
MOST_GROWTH = 200.0
GROWTH = 2.0
# No two points of the unit disc are nearly this far apart.
DIVERGED = 10.0
# Above this residual, one check without progress is a stall. Below it, rounding or one failed
# extrapolation can hide the progress, so it takes several, unless the run has stalled often.
UNSETTLED = 0.1
PATIENCE = 3
TRUSTED_GROWTH = 4.0
# Even a user without weight pulls on the elements, through the constraint.
LEAST_SHARE = 0.02
# An element without paths still gets this share of the mean penalty.
LEAST_METRIC = 1e-3
# ρ₂ over the objective's slope in ‖z‖². The z-step needs 2 to be bounded and 4 to be stable.
SECOND_PENALTY = 10.0
# Algorithm 2's penalties follow its slopes once these have moved by this factor.
DRIFT = 1.3
POWER_STEPS = 4
# The floor under λmax and under ρ₂/ρ, for a user without a channel.
LEAST_CURVATURE = 1e-12
# From this |y|² on, an element of a start rests on the circle and has a multiplier.
ON_CIRCLE = 0.999


def make_model(links: ChannelMap, snr: Tensor, weights: Tensor | None) -> Model:
    """A model whose penalties follow the strength of each element, as its multipliers do."""
    strengths = links.strengths()
    if weights is not None:
        shares = weights / weights.sum(-1, keepdim=True).clamp(min=tiny(weights))
        strengths = strengths * (shares + LEAST_SHARE).to(strengths.dtype)[..., None]
    size = strengths.sum(1).sqrt()
    size = size + LEAST_METRIC * size.mean(-1, keepdim=True) + tiny(size) ** 0.5
    metric = size / size.mean(-1, keepdim=True)
    links = Cascaded(links.columns()) if weights is None else links
    return Model(links, snr, weights, metric, (1 / metric).to(metric.dtype.to_complex()))


def tune(model: Model, gains: Tensor, growth: Tensor, settings: Settings) -> Penalties:
    """The penalties with ρ = growth · penalty · λmax of the objective's curvature at `gains`."""
    slopes = model.slopes(gains).clamp(min=tiny(model.snr) ** 0.5)
    total = slopes.sum(-1, keepdim=True)
    largest = largest_eigenvalue(model, (slopes / total).to(growth.dtype))
    unit = 2 / (total * (settings.penalty * growth * largest.clamp(min=LEAST_CURVATURE))[:, None])
    weights = (slopes * unit).to(growth.dtype)
    if model.weights is None:
        return _second_penalties(model, weights, unit, slopes, growth, settings.exact)
    penalties = Penalties(weights, unit, slopes, growth, _for_both_parts(-model.metric))
    if settings.exact:
        return penalties._replace(stored=decompose(model.maps(), weights))
    mixing = model.inverse_metric.new_zeros(len(weights), 3, 4)
    mixing[:, 0, ::3] = weights
    mixing[:, 1, 1:3].fill_(1)
    mixing[:, 2, 1].fill_(-1j)
    mixing[:, 2, 2].fill_(1j)
    return penalties._replace(mixing=mixing)


def _second_penalties(
    model: Model, weights: Tensor, unit: Tensor, slopes: Tensor, growth: Tensor, exact: bool
) -> Penalties:
    """Algorithm 2's, from the objective's weights. The second is replaced by −ρ₂/ρ."""
    columns, metric = model.links.columns(model.metric.rsqrt()), model.metric
    penalty = SECOND_PENALTY * growth[:, None] * weights[:, 1:].clamp(min=LEAST_CURVATURE)
    ratio = (penalty / 2).expand(-1, columns.shape[3])
    weights = torch.cat([weights[:, :1], -ratio[:, :1]], 1)
    root = ratio.sqrt()
    scales = torch.cat([torch.ones_like(metric), root, root], 1)
    coupling = Coupling(cast(Product.of(model.snr, unit), growth.dtype), penalty, scales)
    signed = torch.cat([metric, -metric, ratio, -ratio, torch.full_like(ratio, 2)], 1)
    response = None if exact else factor(columns.flatten(2).mH @ columns.flatten(2), weights)
    return Penalties(
        weights, unit, slopes, growth, _for_both_parts(signed), coupling, response=response
    )


def _for_both_parts(weights: Tensor) -> Tensor:
    """Weights (B, n) of complex numbers as a column (B, 2n, 1), one for each part."""
    return torch.stack([weights, weights], -1).view(len(weights), -1, 1)


def largest_eigenvalue(model: Model, weights: Tensor) -> Tensor:
    """λmax of Σ weights_k E_kᴴE_k over the metric, (B,), from below by two power iterations.

    The map is normalized and the weights add up to 1, so the few steps stay within range.
    """
    strongest = (model.links.strengths() / model.metric[:, None]).argmax(-1, keepdim=True)
    x = model.inverse_metric.new_zeros(len(weights), 2, model.metric.shape[1])
    x = x.scatter_(-1, strongest, 1)
    for _ in range(POWER_STEPS):
        last, x = x, model.pull(model.links.effective(x) * weights[:, None, :, None])
    both = torch.stack([last, x]) * model.metric.sqrt()[:, None]
    before, after = torch.linalg.vector_norm(as_reals(both), dim=-1)
    return (after / before.clamp(min=tiny(before) ** 0.4)).amax(-1)


def first_state(data: Data, y: Tensor, depth: int) -> State:
    """The state at y, with the multipliers that come closest to making it stationary."""
    model, penalties = data
    h = model.links.effective(y)
    gains = norm2(h)
    slopes = (model.slopes(gains) * penalties.unit).to(gains.dtype)[..., None]
    terms = model.links.cross(h[:, None])[:, 0]
    gradient = lagrangian_gradient(y, model.links.adjoint(slopes * h).sum(1), terms)
    outward = (y.conj() * gradient).real / model.metric * (abs2(y) > ON_CIRCLE)
    point = y * (1 + outward.clamp(0, 1))
    if model.weights is None:
        dual = h[:, 1] * (slopes[:, 1] / penalties.weights[:, 1:])
        point = torch.cat([point, h[:, 1], dual], 1)
    unknown, memory = torch.full_like(gains, math.inf), empty_memory(point, depth)
    residual, merit = torch.ones_like(gains[:, 0]), torch.zeros_like(gains[:, 0])
    guess = None if penalties.stored is None else penalties.stored.first_guess()
    idle = torch.zeros_like(merit)
    return State(point, y, gains, residual, merit, unknown, idle, y, memory, guess)


def review(data: Data, state: State, running: Tensor, settings: Settings, checks: int) -> State:
    """Raise ρ where a running row has stalled or diverged, and follow Algorithm 2's slopes.

    The penalties are updated in place, so that their large response is not part of the state.
    """
    model, penalties = data
    progress = torch.stack([state.residual, state.merit], 1)
    lost = ~(state.residual < DIVERGED)
    idle = (state.idle + 1) * (progress >= state.least).all(1)
    trusted = (state.residual < UNSETTLED) & (penalties.growth <= TRUSTED_GROWTH)
    due = stalled = lost | (idle >= torch.where(trusted, PATIENCE, 1))
    # The slopes settle early, so they are followed at checks 1, 2, 4, 8 and so on.
    if model.weights is None and checks.bit_count() == 1:
        drift = (model.slopes(state.gains) / penalties.slopes).log().abs()
        due = due | (drift > math.log(DRIFT)).any(1)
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
    new = tune(model, some.gains, torch.where(stalled, GROWTH * old.growth, old.growth), settings)
    tree_map(lambda whole, part: whole.index_copy_(0, rows, part), penalties, new)
    return put(state, rows, _rescaled(model, some, old, new))


def stop_error(data: Data, state: State) -> Tensor:
    """The residual, weighted so that a large ρ cannot pass the stop test by freezing x."""
    growth = data[1].growth
    return (state.residual * growth).masked_fill(growth > MOST_GROWTH, math.inf)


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
        guess=None if new.stored is None else new.stored.first_guess(),
    )
