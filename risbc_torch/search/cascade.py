"""The channels as one linear map from the surface: h = Σ_l x_l · E_l + d."""

import torch
from torch import Tensor

from risbc_torch.model.batch import Links


def cascade(links: Links) -> Tensor:
    """E, (B, N + 1, K, M): each element's contribution to each user, then the direct link."""
    f, g, d = links
    paths = f.new_empty(f.shape[0], f.shape[1] + 1, *d.shape[1:])
    torch.mul(g.mT[..., None], f.conj_physical()[:, :, None], out=paths[:, :-1])
    paths[:, -1] = d
    return paths
