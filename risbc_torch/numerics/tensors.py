"""Small operations on batches of complex tensors, and on nested tuples of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")


def abs2(z: Tensor) -> Tensor:
    """|z|², element by element; several times faster than `abs`, and smooth at zero."""
    return torch.addcmul(z.real * z.real, z.imag, z.imag)


def norm2(z: Tensor) -> Tensor:
    """The squared norm along the last axis. Not differentiable at zero."""
    return torch.linalg.vector_norm(torch.view_as_real(z.resolve_conj()), dim=(-2, -1)).square()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """aᴴb along the last axis."""
    return (a.conj() * b).sum(-1)


def tiny(like: Tensor) -> float:
    """The smallest normal number of a tensor's precision: a floor for divisors."""
    return torch.finfo(like.dtype).tiny


def phase(z: Tensor) -> Tensor:
    """z / |z|, and 1 where z is zero."""
    size = abs2(z)
    return torch.where(size > tiny(z), z * size.rsqrt(), 1)


def clip_to_disc(z: Tensor) -> Tensor:
    """The nearest point with |z| ≤ 1, element by element."""
    return z * abs2(z).clamp(min=1).rsqrt()


def unit_rows(z: Tensor) -> Tensor:
    """`z` scaled to unit norm along the last axis; zero rows stay zero."""
    size = norm2(z)[..., None]
    return z * torch.where(size > tiny(z), size.clamp(min=tiny(z)).rsqrt(), 0)


def tree_map(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the tensors of nested (named) tuples; other leaves pass through."""
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    if isinstance(tree, tuple):
        items = [tree_map(function, *leaves) for leaves in zip(tree, *others, strict=True)]
        return getattr(tree, "_make", tuple)(items)  # type: ignore[return-value]
    return tree


def take(tree: Tree, rows: Tensor) -> Tree:
    """The given rows (an index tensor) of every tensor in `tree`."""
    return tree_map(lambda leaf: leaf.index_select(0, rows), tree)


def pick(tree: Tree, columns: Tensor) -> Tree:
    """For tensors (B, S, ...) and indices (B, C): each row's chosen columns, (B, C, ...)."""
    rows = torch.arange(columns.shape[0], device=columns.device)[:, None]

    def select(leaf: Tensor) -> Tensor:
        flat = (rows * leaf.shape[1] + columns).flatten()
        return leaf.flatten(0, 1).index_select(0, flat).unflatten(0, columns.shape)

    return tree_map(select, tree)


def put(tree: Tree, rows: Tensor, values: Tree) -> Tree:
    """A copy of `tree` with the given rows replaced by `values`."""
    return tree_map(lambda leaf, new: leaf.index_copy(0, rows, new), tree, values)


def choose(mask: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """Row by row, `chosen` where `mask` holds and `otherwise` elsewhere."""

    def select(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b)

    return tree_map(select, chosen, otherwise)


def first_tensor(tree: Any) -> Tensor:
    """The first tensor of nested tuples."""
    return tree if isinstance(tree, Tensor) else first_tensor(tree[0])


def cast(tree: Tree, dtype: torch.dtype) -> Tree:
    """Every tensor of `tree` in another precision."""
    return tree_map(lambda leaf: leaf.to(dtype), tree)


def phasors(phases: Tensor) -> Tensor:
    """exp(i · phases)."""
    return torch.complex(phases.cos(), phases.sin())
