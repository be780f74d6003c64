"""Problems by name."""

from risbc_torch.problems.base import Problem
from risbc_torch.problems.sum_rate import SumRate
from risbc_torch.problems.weighted_sinr import WeightedSinr

PROBLEMS: dict[str, type[Problem]] = {kind._name: kind for kind in (WeightedSinr, SumRate)}
