"""The three links of a batch of channel realizations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbc_torch.model.devices import check_tensor, resolve_device
from risbc_torch.model.errors import InputError
from risbc_torch.numerics.tensors import choose

MAX_ELEMENTS = 65_536
MAX_ANTENNAS = 1_024
MAX_USERS = 64

_AXES = {"bs_ris": "NM", "ris_user": "KN", "cascaded": "KNM", "direct": "KM"}
_SINGLE = (torch.float16, torch.bfloat16, torch.float32, torch.complex64)


class Sizes(NamedTuple):
    """The sizes of one realization: N, M and K."""

    elements: int
    antennas: int
    users: int

    def check(self) -> None:
        """Refuse sizes past the stated limits."""
        limits = (MAX_ELEMENTS, MAX_ANTENNAS, MAX_USERS)
        for name, symbol, size, limit in zip(self._fields, "NMK", self, limits, strict=True):
            if not 1 <= size <= limit:
                raise InputError(
                    f"{symbol} = {size} {name} is outside the limit of 1 to {limit}. Use a size "
                    "in that range, or check the order of the axes."
                )


def as_complex(values: Any, name: str) -> Tensor:
    """A complex tensor of the input's precision, sharing its memory where it can."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name} must be one rectangular array of numbers: {error}") from None
        if array.dtype.kind not in "iufc":
            raise InputError(
                f"{name} must hold numbers, not {array.dtype}. Pass a NumPy array or a tensor."
            )
        single = array.dtype.str[1:] in ("f2", "f4", "c8")
        array = np.require(array, np.complex64 if single else np.complex128, ["C", "W", "A"])
        values = torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    check_tensor(values, name)
    return values.to(torch.complex64 if values.dtype in _SINGLE else torch.complex128)


def as_batch(given: Any, name: str, channels: "Channels", axes: str | tuple[int, ...]) -> Tensor:
    """θ or precoders for every realization, in complex128. `axes` are sizes, or such as "KM"."""
    values, sizes = as_complex(given, name), dict(zip("NMK", channels.sizes, strict=True))
    if not isinstance(axes, str):
        axes = {(sizes["N"],): "N", (sizes["K"], sizes["M"]): "KM"}.get(axes, axes)
    single = tuple(sizes[axis] for axis in axes) if isinstance(axes, str) else axes
    shape = (len(channels), *single)
    if values.shape not in (shape, single, (1, *single)):
        letters = f"{_shape(axes)} = " if isinstance(axes, str) else ""
        raise InputError(
            f"{name} has shape {tuple(values.shape)}. Pass {letters}{shape}, or {single} for all "
            "realizations."
        )
    return values.to(channels.device, torch.complex128).expand(shape)


def _shape(axes: str) -> str:
    return f"(B, {', '.join(axes)})"


def _as_link(values: Any, name: str) -> Tensor:
    link, axes = as_complex(values, name), _AXES[name]
    if link.ndim - len(axes) not in (0, 1):
        raise InputError(
            f"{name} has shape {tuple(link.shape)}, but must be {_shape(axes)}, with or without "
            "the batch axis B. Keep axes of size 1."
        )
    return link if link.ndim > len(axes) else link[None]


def _conjugate(values: Any, name: str) -> Tensor | None:
    return None if values is None else _as_link(values, name).conj().resolve_conj()


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Channels:
    """B realizations of a downlink with N surface elements, M antennas and K users.

    User k receives h_kᴴ Σ_j w_j s_j plus noise, where h_k = d_k + Fᴴ Θᴴ g_k. A missing or size-1
    batch axis broadcasts. `channels[a:b]` selects realizations.

    Args:
        bs_ris: F, shape (B, N, M).
        ris_user: row k is g_k, shape (B, K, N).
        direct: row k is d_k, shape (B, K, M); None where there is no direct link.

    Example:
        >>> import numpy as np
        >>> rb.Channels(np.ones((5, 16, 4)), np.ones((5, 2, 16)), direct=np.ones((2, 4)))
        Channels(B=5, N=16, M=4, K=2, device=cpu)
    """

    bs_ris: Tensor
    ris_user: Tensor
    direct: Tensor | None
    cascaded: ClassVar[Tensor | None] = None

    def __init__(self, bs_ris: Any, ris_user: Any, direct: Any = None) -> None:
        self._store(direct, bs_ris=bs_ris, ris_user=ris_user)

    def _store(self, direct: Any, **reflected: Any) -> None:
        given = reflected | ({} if direct is None else {"direct": direct})
        links = {name: _as_link(values, name) for name, values in given.items()}
        count = _common_batch(links)
        devices = {link.device for link in links.values()}
        if len(devices) > 1:
            found = ", ".join(f"{name} on {link.device}" for name, link in links.items())
            raise InputError(f"The links are on different devices ({found}). Move them to one.")
        for name in (*reflected, "direct"):
            link = links[name].expand(count, *links[name].shape[1:]) if name in links else None
            object.__setattr__(self, name, link)
        self.sizes.check()

    @classmethod
    def from_plain(cls, bs_ris: Any, ris_user: Any, direct: Any = None) -> "Channels":
        """Channels from the plain convention, where the users' rows are G Θ F + D.

        The shapes are as in the constructor. Θ and the precoders mean the same in both
        conventions: user k receives row k of (G Θ F + D) times w_j.
        """
        return cls(bs_ris, _conjugate(ris_user, "ris_user"), _conjugate(direct, "direct"))

    @staticmethod
    def from_cascaded(cascaded: Any, direct: Any = None) -> "Channels":
        """Channels whose rows are θᵀ C_k + D_k, in the plain convention.

        `cascaded` has shape (B, K, N, M) and `direct` (B, K, M). Such channels have `cascaded` in
        place of `bs_ris` and `ris_user`.
        """
        return _CascadedChannels(cascaded, _conjugate(direct, "direct"))

    @property
    def sizes(self) -> Sizes:
        """The numbers of elements, antennas and users."""
        if self.cascaded is not None:
            return Sizes(*self.cascaded.shape[2:], self.cascaded.shape[1])  # type: ignore[call-arg]
        return Sizes(self.bs_ris.shape[1], self.bs_ris.shape[2], self.ris_user.shape[1])

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self._links()[0].device

    def _links(self) -> list[Tensor]:
        links = [self.bs_ris, self.ris_user] if self.cascaded is None else [self.cascaded]
        return links if self.direct is None else [*links, self.direct]

    def _apply(self, function: Callable[[Tensor], Tensor]) -> "Channels":
        """Channels of the same form, with `function` applied to each link."""
        return type(self)(*map(function, self._links()))

    def to(self, device: torch.device | str) -> "Channels":
        """The same channels on another device."""
        target = resolve_device(device)
        return self._apply(lambda link: link.to(target))

    def effective(self, theta: Any) -> Tensor:
        """The effective channels h_k as rows, (B, K, M) in complex128, for `theta` of (B, N)."""
        theta = as_complex(theta, "theta").to(self.device, torch.complex128)[..., None, :]
        if self.cascaded is None:
            rows = (self.ris_user.conj() * theta) @ self.bs_ris.to(torch.complex128)
        else:
            rows = (theta[..., None, :] @ self.cascaded.to(torch.complex128))[..., 0, :]
        return rows.conj().resolve_conj() if self.direct is None else rows.conj() + self.direct

    def __len__(self) -> int:
        return self._links()[0].shape[0]

    def __getitem__(self, index: Any) -> "Channels":
        return self._apply(lambda link: link[index])

    def __repr__(self) -> str:
        n, m, k = self.sizes
        form = ", cascaded" * (self.cascaded is not None) + ", no direct link" * (
            self.direct is None
        )
        return f"Channels(B={len(self)}, N={n}, M={m}, K={k}{form}, device={self.device})"


class _CascadedChannels(Channels):
    def __init__(self, cascaded: Any, direct: Any = None) -> None:
        self._store(direct, cascaded=cascaded)

    def _refuse(self) -> Any:
        raise InputError("Cascaded channels have no bs_ris or ris_user. Use channels.cascaded.")

    bs_ris = ris_user = property(_refuse)


def without_invalid(channels: Channels) -> tuple[Channels, Tensor]:
    """Zeros in place of realizations with a NaN or infinity, and which ones are valid, (B,)."""
    # A sum is finite only if all its terms are, and costs one pass with no temporary.
    sums = [link.sum(tuple(range(1, link.ndim))) for link in channels._links()]
    valid = torch.stack(sums).isfinite().all(0)
    if valid.all():
        return channels, valid
    return channels._apply(lambda link: choose(valid, link, link.new_zeros(()))), valid


def check_channels(channels: object) -> None:
    """Refuse bare arrays, and anything else that is not `Channels`."""
    if not isinstance(channels, Channels):
        raise InputError(
            f"channels is a {type(channels).__name__}. Wrap the arrays first: "
            "Channels(bs_ris, ris_user, direct)."
        )


def _common_batch(links: dict[str, Tensor]) -> int:
    """The batch size, once the shapes are seen to agree."""
    sizes = {
        pair
        for name, link in links.items()
        for pair in zip(_AXES[name], link.shape[1:], strict=True)
    }
    counts = {link.shape[0] for link in links.values()} - {1}
    if len(counts) > 1 or len(sizes) > 3:
        found = ", ".join(f"{name} {tuple(link.shape)}" for name, link in links.items())
        wanted = ", ".join(f"{name} {_shape(_AXES[name])}" for name in links)
        raise InputError(f"The shapes do not agree: {found}. Arrange the axes as {wanted}.")
    if counts == {0}:
        raise InputError("The channels hold no realization. Pass at least one.")
    return counts.pop() if counts else 1
