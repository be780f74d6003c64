"""The linear map h_k = E_k x from an extended surface to the channels, and its adjoint.

E_k = [Fᴴ Diag(g_k), d_k]. Cascaded channels have the same form, with an F for each user and a
constant g_k. The functions take the links in either precision.
"""

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    ExactMatrix,
    ExactStack,
    ExactVector,
    Matrix,
    SmallMatrix,
    SmallVector,
    Stack,
    Vector,
    blocks,
)
from risbc_torch.kernels.language.lanes import conj, multiply_add
from risbc_torch.kernels.language.records import Record, is_set
from risbc_torch.kernels.numerics.linalg import add_scaled, combine, inner, inner_products, put


class Links(Record):
    """The normalized links of one realization, in single precision."""

    f: Stack  # the transpose of F, (1, M, N), or of each user's, (K, M, N)
    g: Matrix  # (K, N)
    d: SmallMatrix  # (K, M)
    scratch: Vector  # (N,)
    products: int  # how many products with an F were taken
    stop: int  # the address of the flag that ends all work


class ExactLinks(Record):
    """As `Links`, in double precision."""

    f: ExactStack
    g: ExactMatrix
    d: SmallMatrix
    scratch: ExactVector
    products: int
    stop: int


AnyLinks = Links | ExactLinks


@inlined
def surface_link(links: AnyLinks, user: int) -> Matrix:
    """The transpose of the user's F."""
    return links.f[user if len(links.f) > 1 else 0]


@inlined
def channel(links: AnyLinks, user: int, x: Vector, h: SmallVector) -> None:
    """h = E_k x."""
    if is_set(links.stop):
        return
    g, weighted = links.g[user], links.scratch
    for b in blocks(g):
        weighted[b] = g[b] * x[b]
    inner_products(surface_link(links, user), weighted, h)
    add_scaled(links.d[user], x[len(g)], h)
    links.products += 1


@inlined
def channels(links: AnyLinks, x: Vector, h: SmallMatrix) -> None:
    """The rows h_k = E_k x."""
    for user in range(len(h)):
        channel(links, user, x, h[user])


@inlined
def reflect(links: AnyLinks, user: int, v: SmallVector) -> None:
    """Leave F v in the scratch row, for the user's F."""
    if not is_set(links.stop):
        combine(surface_link(links, user), v, links.scratch)
        links.products += 1


@inlined
def finish_adjoint(links: AnyLinks, user: int, v: SmallVector, out: Vector) -> None:
    """out = E_kᴴv, once `reflect` has found F v."""
    g, reflected = links.g[user], links.scratch
    for b in blocks(g):
        out[b] = conj(g[b]) * reflected[b]
    put(out, len(g), inner(links.d[user], v))


@inlined
def adjoint(links: AnyLinks, user: int, v: SmallVector, out: Vector) -> None:
    """out = E_kᴴv."""
    reflect(links, user, v)
    finish_adjoint(links, user, v, out)


@compiled
def cross_terms(links: AnyLinks, h: SmallMatrix, terms: Stack) -> None:
    """terms[j, k] = E_jᴴh_k. Users that share F share the product with it."""
    for k in range(len(h)):
        for j in range(len(h)):
            if j < len(links.f):
                reflect(links, j, h[k])
            finish_adjoint(links, j, h[k], terms[j, k])


@inlined
def total_adjoint(links: Links, v: SmallMatrix, out: Vector) -> None:
    """out = Σ E_kᴴv_k."""
    reflected, direct = links.scratch, 0j
    for user in range(len(v)):
        reflect(links, user, v[user])
        for b in blocks(reflected):
            out[b] = multiply_add(conj(links.g[user, b]), reflected[b], out[b] if user else 0.0)
        direct += inner(links.d[user], v[user])
    put(out, len(reflected), direct)
