"""What `solve` returns."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    """How a realization ended. The numbers are stored in files and never change."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NO_FEASIBLE_POINT = 2
    INVALID_INPUT = 3

    @property
    def advice(self) -> str:
        """What the status means for the design, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The method met its stop test.",
    Status.ITERATION_LIMIT: "The design is valid but may still improve: raise max_iterations.",
    Status.NO_FEASIBLE_POINT: (
        "The design obeys the surface and power limits, but not orthogonality or min_sinr: lower "
        "the demand, or use a method that does not need orthogonal channels."
    ),
    Status.INVALID_INPUT: "The realization holds a NaN or an infinity: check its source.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """Designs for B realizations, as tensors on the device of the channels.

    Attributes:
        theta: (B, N) complex128, the diagonal of Θ.
        precoders: (B, K, M) complex128, row k is w_k.
        sinr: (B, K), the true SINR of `theta` and `precoders`, interference included.
        objective: (B,), the problem's objective at `sinr`.
        status: (B,) values of `Status`.
        iterations: (B,).
        method: the name of the method that ran.
        engine: "torch" or "compiled", the form of it that ran.
        upper_bound: (B,) with `certify=True`: a proven bound on the orthogonal model's optimum.
        history: with `history=True`, traces of shape (B, T) by name. Column t is the value after
            iteration t + 1; a realization that has finished keeps its last value.
    """

    theta: Tensor
    precoders: Tensor
    sinr: Tensor
    objective: Tensor
    status: Tensor
    iterations: Tensor
    method: str
    engine: str = "torch"
    upper_bound: Tensor | None = None
    history: dict[str, Tensor] | None = None

    def counts(self) -> dict[Status, int]:
        """The number of realizations with each status."""
        totals = torch.bincount(self.status, minlength=len(Status)).tolist()
        return dict(zip(Status, totals, strict=True))

    def __len__(self) -> int:
        return self.status.shape[0]


def join_traces(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The histories of consecutive chunks as one; shorter ones hold their last values."""
    joined = {}
    for name in parts[0]:
        traces = [part[name] for part in parts]
        steps = torch.arange(max(trace.shape[1] for trace in traces), device=traces[0].device)
        joined[name] = torch.cat([t[:, steps.clamp(max=t.shape[1] - 1)] for t in traces])
    return joined


def concatenate(parts: list[Solution]) -> Solution:
    """One solution from those of consecutive chunks."""
    if len(parts) == 1:
        return parts[0]
    tensors = {
        name: torch.cat([getattr(part, name) for part in parts])
        for name, value in vars(parts[0]).items()
        if isinstance(value, Tensor)
    }
    histories = [part.history for part in parts if part.history is not None]
    history = join_traces(histories) if histories else None
    return Solution(**tensors, method=parts[0].method, engine=parts[0].engine, history=history)
