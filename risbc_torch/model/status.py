"""How the design of a realization ended."""

from enum import IntEnum


class Status(IntEnum):
    """How a realization ended. The numbers are stored in files and never change.

    Attributes:
        CONVERGED: 0. The method met its stop test.
        ITERATION_LIMIT: 1. The design is valid, but may still improve.
        NO_FEASIBLE_POINT: 2. The design breaks a condition, so its objective is no result.
        INVALID_INPUT: 3. The realization holds a NaN or an infinity.

    Example:
        >>> rb.Status(1).advice
        'The design is valid but may still improve: raise max_iterations.'
    """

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
        "The design obeys the surface and power limits, but not orthogonality, min_sinr or your "
        "own constraints: lower the demand or raise the power. If the method needs orthogonal "
        "channels, use joint, which does not (--method joint)."
    ),
    Status.INVALID_INPUT: "The realization holds a NaN or an infinity: check its source.",
}


# The other statuses break a condition of the problem or the method: their objective is no result.
USABLE = (int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
