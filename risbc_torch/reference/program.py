"""The one place where CVXPY is asked to solve, so that its status is always read."""

import warnings
from typing import Any


def solve_program(program: Any, **options: Any) -> bool:
    """Solve a CVXPY problem, and say whether the solver reached the accuracy it was asked for.

    A proof that the problem is infeasible or unbounded counts as accurate. The variables then have
    no values, and neither do they if the solver fails, which counts as inaccurate.
    """
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            program.solve(**options)
        except cp.SolverError:
            return False
    return program.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
