"""The three links of a batch of channel realizations."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbc_torch.model.errors import InputError

MAX_ELEMENTS = 65_536
MAX_ANTENNAS = 1_024
MAX_USERS = 64

_AXES = {"bs_ris": "(B, N, M)", "ris_user": "(B, K, N)", "direct": "(B, K, M)"}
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
    return values.to(torch.complex64 if values.dtype in _SINGLE else torch.complex128)


def _as_link(values: Any, name: str) -> Tensor:
    link = as_complex(values, name)
    if link.ndim not in (2, 3):
        raise InputError(
            f"{name} has shape {tuple(link.shape)}, but must be {_AXES[name]}, with or without "
            "the batch axis B. Keep axes of size 1."
        )
    return link if link.ndim == 3 else link[None]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Channels:
    """B realizations of a downlink with N surface elements, M antennas and K users.

    User k receives h_kᴴ Σ_j w_j s_j plus noise, where h_k = d_k + Fᴴ Θᴴ g_k. A missing or size-1
    batch axis broadcasts. `channels[a:b]` selects realizations.

    Args:
        bs_ris: F, shape (B, N, M).
        ris_user: row k is g_k, shape (B, K, N).
        direct: row k is d_k, shape (B, K, M); None where there is no direct link.
    """

    bs_ris: Tensor
    ris_user: Tensor
    direct: Tensor | None

    def __init__(self, bs_ris: Any, ris_user: Any, direct: Any = None) -> None:
        links = {"bs_ris": _as_link(bs_ris, "bs_ris"), "ris_user": _as_link(ris_user, "ris_user")}
        if direct is not None:
            links["direct"] = _as_link(direct, "direct")
        count = _common_batch(links)
        devices = {link.device for link in links.values()}
        if len(devices) > 1:
            found = ", ".join(f"{name} on {link.device}" for name, link in links.items())
            raise InputError(f"The links are on different devices ({found}). Move them to one.")
        for name in _AXES:
            link = links[name].expand(count, -1, -1) if name in links else None
            object.__setattr__(self, name, link)
        self.sizes.check()

    @classmethod
    def from_plain(cls, bs_ris: Any, ris_user: Any, direct: Any = None) -> "Channels":
        """Channels from the plain convention, where the users' rows are G Θ F + D.

        The shapes are as in the constructor. Θ and the precoders mean the same in both
        conventions: user k receives row k of (G Θ F + D) times w_j.
        """
        rows = None if direct is None else _as_link(direct, "direct").conj().resolve_conj()
        return cls(bs_ris, _as_link(ris_user, "ris_user").conj().resolve_conj(), rows)

    @property
    def sizes(self) -> Sizes:
        """The numbers of elements, antennas and users."""
        return Sizes(self.bs_ris.shape[1], self.bs_ris.shape[2], self.ris_user.shape[1])

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self.bs_ris.device

    def to(self, device: torch.device | str) -> "Channels":
        """The same channels on another device."""
        direct = None if self.direct is None else self.direct.to(device)
        return Channels(self.bs_ris.to(device), self.ris_user.to(device), direct)

    def effective(self, theta: Any) -> Tensor:
        """The effective channels h_k as rows, (B, K, M) in complex128, for `theta` of (B, N)."""
        theta = as_complex(theta, "theta").to(self.device, torch.complex128)
        rows = (self.ris_user.conj() * theta[..., None, :]) @ self.bs_ris.to(torch.complex128)
        return rows.conj().resolve_conj() if self.direct is None else rows.conj() + self.direct

    def __len__(self) -> int:
        return self.bs_ris.shape[0]

    def __getitem__(self, index: Any) -> "Channels":
        direct = None if self.direct is None else self.direct[index]
        return Channels(self.bs_ris[index], self.ris_user[index], direct)

    def __repr__(self) -> str:
        n, m, k = self.sizes
        direct = ", no direct link" if self.direct is None else ""
        return f"Channels(B={len(self)}, N={n}, M={m}, K={k}{direct}, device={self.device})"


def check_channels(channels: object) -> None:
    """Refuse bare arrays, and anything else that is not `Channels`."""
    if not isinstance(channels, Channels):
        raise InputError(
            f"channels is a {type(channels).__name__}. Wrap the arrays first: "
            "Channels(bs_ris, ris_user, direct)."
        )


def _common_batch(links: dict[str, Tensor]) -> int:
    """The batch size, once the shapes are seen to agree."""
    (_, n, m), k = links["bs_ris"].shape, links["ris_user"].shape[1]
    expected = {"bs_ris": (n, m), "ris_user": (k, n), "direct": (k, m)}
    counts = {link.shape[0] for link in links.values()} - {1}
    if len(counts) > 1 or any(link.shape[1:] != expected[name] for name, link in links.items()):
        found = ", ".join(f"{name} {tuple(link.shape)}" for name, link in links.items())
        wanted = ", ".join(f"{name} {_AXES[name]}" for name in links)
        raise InputError(f"The shapes do not agree: {found}. Arrange the axes as {wanted}.")
    if counts == {0}:
        raise InputError("The channels hold no realization. Pass at least one.")
    return counts.pop() if counts else 1
