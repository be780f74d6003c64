"""The semidefinite relaxation of the orthogonal model, in the low-rank form X Xᴴ."""

from torch import Tensor

from risbc_torch.numerics.draws import complex_normal
from risbc_torch.numerics.driver import Outcome
from risbc_torch.numerics.tensors import abs2
from risbc_torch.search.orthogonal.ascent import Ascent, State
from risbc_torch.search.orthogonal.goal import Goal
from risbc_torch.search.orthogonal.race import Race
from risbc_torch.search.orthogonal.surface import Surface


def widen(columns: Tensor, rank: int, keys: Tensor, noise: float) -> Tensor:
    """A factor (B, rank, N + 1) with unit rows: the given columns (B, R, N + 1), plus noise."""
    factor = noise * complex_normal(keys, rank, columns.shape[2]).to(columns.dtype)
    factor[:, : columns.shape[1]] += columns[:, :rank]
    return factor * abs2(factor).sum(1, keepdim=True).rsqrt()


def relax(
    goal: Goal, surface: Surface, factor: Tensor, tolerance: float, max_iterations: int
) -> Outcome[State]:
    """Solve the relaxation from the factor (B, R, N + 1). It is convex, so one start is enough."""
    ascent = Ascent(goal, factor.dtype, goal.problem.unit_modulus)
    return Race(ascent, tolerance, max_iterations).run(surface, factor[:, None])
