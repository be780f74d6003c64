"""The constraints h_jᴴh_k = 0, linearized, as the ascent and the polish share them.

Their order is Re h_jᴴh_k for each pair j < k, then Im h_jᴴh_k, then −‖h_k‖² if gains are bounded.
"""

from risbc_torch.kernels.language import compiled, inlined
from risbc_torch.kernels.language.arrays import (
    Matrix,
    Reals,
    SmallMatrix,
    SmallRealRows,
    SmallReals,
    Stack,
    Vector,
    blocks,
    four,
)
from risbc_torch.kernels.language.lanes import from_parts, imag, real, real_product
from risbc_torch.kernels.language.records import is_set
from risbc_torch.kernels.numerics.linalg import four_real_products, inner, scale

# The most rows that `weighted_products` needs for scratch.
SCRATCH_ROWS = 4


@compiled
def pair_values(h: SmallMatrix, values: SmallReals) -> None:
    """The real and the imaginary parts of h_jᴴh_k."""
    users, pair = len(h), 0
    for j in range(users):
        for k in range(j + 1, users):
            product = inner(h[j], h[k])
            values[pair], values[pair + _pairs(users)] = product.real, product.imag
            pair += 1


@inlined
def _pairs(users: int) -> int:
    return (users * (users - 1)) >> 1


@compiled
def find_normals(terms: Stack, normals: Matrix) -> None:
    """The gradients of the constraints, from terms[j, k] = E_jᴴh_k."""
    users, pair = len(terms), 0
    for j in range(users):
        for k in range(j + 1, users):
            for b in blocks(normals[pair]):
                u, w = terms[j, k, b], terms[k, j, b]
                normals[pair, b] = u + w
                normals[pair + _pairs(users), b] = from_parts(imag(u - w), real(w - u))
            pair += 1
    for user in range(len(normals) - 2 * pair):
        scale(terms[user, user], -2.0, normals[2 * pair + user])


@inlined
def weigh(normal: Vector, x: Vector, overall: Reals, radial: Reals, out: Vector) -> None:
    """out_l = overall_l · a_l − radial_l · (the part of a_l along x_l)."""
    for b in blocks(out):
        out[b] = overall[b] * normal[b] - radial[b] * real_product(x[b], normal[b]) * x[b]


@compiled
def weighted_products(
    normals: Matrix,
    x: Vector,
    overall: Reals,
    radial: Reals,
    scratch: Matrix,
    out: SmallRealRows,
    stop: int,
) -> None:
    """The symmetric matrix of Re a_sᴴ weigh(a_r), in its upper triangle.

    The rows of `scratch` hold several weighed normals, which share each pass over the others.
    """
    count, first = len(normals), 0
    while first < count and not is_set(stop):
        rows = min(len(scratch), count - first)
        for r in range(rows):
            weigh(normals[first + r], x, overall, radial, scratch[r])
        for tile in range(first >> 2, (count + 3) >> 2):
            for r in range(rows):
                out[first + r, four(4 * tile)] = four_real_products(normals, 4 * tile, scratch[r])
        first += rows
