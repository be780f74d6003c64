"""Counts of what torch does in a solve: operators, host reads, arithmetic and memory."""

import re
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from risbc_torch.numerics.driver import Iteration

# Operators whose result, or its shape or error code, the host must wait for.
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"}
_WAITING |= {"_linalg_eigh", "_linalg_svd", "bincount", "_unique2"}
_NO_FACTORIZATIONS = {"linalg_vector_norm", "linalg_cross", "_linalg_check_errors"}
_FROM_HOST = (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor)
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}


@dataclass
class Loop:
    """All runs of one solver's loop."""

    operators: list[int] = field(default_factory=list)  # in each step, views aside
    reads: int = 0  # in its steps and between them
    copies: int = 0  # from the host, in its steps and between them


class Factorization(NamedTuple):
    """One call of a dense linear-algebra operator."""

    name: str
    matrices: int
    side: int  # the longer one


@dataclass
class Census:
    """What ran: the loops by the name of their step, and the devices that results were on."""

    loops: dict[str, Loop] = field(default_factory=lambda: defaultdict(Loop))
    devices: set[str] = field(default_factory=set)
    operators: int = 0
    traffic: list[int] = field(default_factory=list)  # the bytes that each one reads and writes
    reads: int = 0
    copies: int = 0  # of Python or NumPy data into a tensor, which block on a GPU
    factorizations: set[Factorization] = field(default_factory=set)
    product_flops: int = 0  # real operations in matrix products
    live_bytes: int = 0
    peak_bytes: int = 0  # of the tensors made inside the block


def _bytes(operands: Any) -> int:
    """An expanded tensor counts only for the memory behind it."""
    tensors = (leaf for leaf in tree_leaves(operands) if isinstance(leaf, torch.Tensor))
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class _Operators(TorchDispatchMode):
    def __init__(self, census: Census) -> None:
        super().__init__()
        self.census = census
        self.storages: set[int] = set()

    def _track(self, storage: torch.UntypedStorage) -> None:
        census, address, size = self.census, storage.data_ptr(), storage.nbytes()

        def release() -> None:
            census.live_bytes -= size
            self.storages.discard(address)

        if address not in self.storages:
            self.storages.add(address)
            census.live_bytes += size
            census.peak_bytes = max(census.peak_bytes, census.live_bytes)
            weakref.finalize(storage, release)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # In inference mode, composite operators such as `matmul` arrive whole.
        if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self:
                return func.decompose(*args, **(kwargs or {}))
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        masks = name.startswith("index") and any(
            isinstance(leaf, torch.Tensor) and leaf.dtype == torch.bool
            for leaf in tree_leaves(args[1])
            if isinstance(args[1], list | tuple)
        )
        self.census.reads += name in _WAITING or masks
        if not (func.is_view or name in ("_unsafe_view", "scalar_tensor")):
            self.census.operators += 1
            self.census.traffic.append(_bytes((args, kwargs, result)))
        self.census.copies += name == "lift_fresh" and result.ndim > 0
        factors = re.search("linalg_|cholesky|triangular_solve|geqrf|ormqr", name)
        if factors and name not in _NO_FACTORIZATIONS:
            shape = max((leaf.shape for leaf in args if isinstance(leaf, torch.Tensor)), key=len)
            self.census.factorizations.add(Factorization(name, shape[:-2].numel(), max(shape[-2:])))
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.census.devices.update(tensor.device.type for tensor in tensors if tensor.ndim)
        if name in _PRODUCTS:
            self.census.product_flops += (
                result.numel() * args[-1].shape[-2] * (8 if result.is_complex() else 2)
            )
        if not (func.is_view or name.endswith("_")):
            for tensor in tensors:
                self._track(tensor.untyped_storage())
        return result


class _Transfers(TorchFunctionMode):
    """The reads, and the copies of single numbers, that the dispatcher cannot tell on the CPU."""

    def __init__(self, census: Census) -> None:
        super().__init__()
        self.census = census

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.census.reads += func in (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.cpu)
        result = func(*args, **(kwargs or {}))
        self.census.copies += func in _FROM_HOST and result.ndim == 0 and result is not args[0]
        return result


def _watched(census: Census, step: Callable[..., Any]) -> Callable[..., Any]:
    function = getattr(step, "func", step)
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    after_last_step: list[tuple[int, int]] = []

    def counted(*arguments: Any) -> Any:
        operators = census.operators
        reads, copies = after_last_step.pop() if after_last_step else (census.reads, census.copies)
        state = step(*arguments)
        census.loops[name].operators.append(census.operators - operators)
        census.loops[name].reads += census.reads - reads
        census.loops[name].copies += census.copies - copies
        after_last_step.append((census.reads, census.copies))
        return state

    return counted


@contextmanager
def take_census() -> Iterator[Census]:
    """Count everything that runs inside the block."""
    census, initialize = Census(), Iteration.__init__

    def watching(solver: Iteration, *arguments: Any, **options: Any) -> None:
        initialize(solver, *arguments, **options)
        object.__setattr__(solver, "step", _watched(census, solver.step))

    with mock.patch.object(Iteration, "__init__", watching), _Transfers(census), _Operators(census):
        yield census
