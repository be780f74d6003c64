import math

import numpy as np
import pytest
import torch

import risbc_torch as rb

LINKS = ("bs_ris", "ris_user", "direct")
SIGHT = {f"{link}_factor_db": math.inf for link in LINKS} | {"path_loss": "none"}
RAYLEIGH = {f"{link}_factor_db": -math.inf for link in LINKS} | {"path_loss": "none"}


def grid(count, columns, along, up):
    return np.array(
        [n % columns * np.array(along) + n // columns * np.array(up) for n in range(count)]
    )


@pytest.mark.parametrize(
    ("orientation", "along", "up"),
    [
        ("yz", (0, 1, 0), (0, 0, 1)),
        ("z", (0, 0, 1), (1, 0, 0)),
        (30, (3**0.5 / 2, 0.5, 0), (0, 0, 1)),
        ([(3, 4), (-8, 6, 0)], (0.6, 0.8, 0), (-0.8, 0.6, 0)),
    ],
)
def test_planar_arrays_follow_the_true_path_lengths(orientation, along, up):
    ris = np.array([4e5, 3e5, 1e5])
    model = rb.scenario(
        "paper-sum-rate",
        **SIGHT,
        elements=7,
        ris_columns=3,
        ris_spacing=0.3,
        ris_orientation=orientation,
        ris_position=ris,
        antennas=6,
        bs_rows=3,
        bs_spacing=0.7,
        user_box=[(8e5, -4e5, -3e5), (9e5, 0, 0)],
    )
    assert (model.ris_array.shape, model.bs_array.shape) == ((3, 3), (3, 2))
    drawn, users = model.draw(1, first=4), model.positions(5)[4]
    antennas = 0.7 * grid(6, 2, (0, 1, 0), (0, 0, 1))
    elements = ris + 0.3 * grid(7, 3, along, up)
    for rows, receivers, senders in [
        (drawn.bs_ris[0], elements, antennas),
        *((drawn.ris_user[0, k : k + 1].conj(), users[k : k + 1], elements) for k in (0, 1)),
        *((drawn.direct[0, k : k + 1].conj(), users[k : k + 1], antennas) for k in (0, 1)),
    ]:
        wavelengths = np.linalg.norm(receivers[:, None] - senders, axis=-1)
        delay = wavelengths - wavelengths[0, 0]
        # The plane wave is off by π · aperture² / distance, about 5e-5.
        np.testing.assert_allclose(rows.resolve_conj(), np.exp(-2j * np.pi * delay), atol=1e-4)


@pytest.mark.parametrize(("elements", "shape"), [(1, (1, 1)), (36, (6, 6)), (37, (6, 7))])
def test_a_square_surface_grows_with_its_elements(elements, shape):
    assert rb.scenario("jiang", elements=elements, ris_rows="square").ris_array.shape == shape


def test_fading_at_the_surface_has_the_sinc_correlation():
    settings = RAYLEIGH | {"elements": 6, "ris_rows": 2, "ris_spacing": 0.2, "antennas": 2}
    count = 40_000
    drawn = rb.scenario("paper-sum-rate", **settings, ris_correlation="sinc").draw(count)
    places = 0.2 * grid(6, 3, (1, 0), (0, 1))
    correlation = np.sinc(2 * np.linalg.norm(places[:, None] - places, axis=-1))
    # Two columns of F and two users: each is correlated in itself, and not with the others.
    z = torch.cat([drawn.bs_ris.mT.flatten(1), drawn.ris_user.flatten(1)], 1).numpy()
    assert abs(z.conj().T @ z / count - np.kron(np.eye(4), correlation)).max() < 5 / count**0.5
    assert torch.equal(drawn.direct, rb.scenario("paper-sum-rate", **settings).draw(count).direct)


def test_a_half_wavelength_line_is_uncorrelated_and_keeps_its_line_of_sight():
    plain, sinc = (
        rb.scenario("paper-sinr", line_of_sight="steering", ris_correlation=kind).draw(3)
        for kind in ("none", "sinc")
    )
    torch.testing.assert_close(sinc.bs_ris, plain.bs_ris, rtol=0, atol=1e-12)
    torch.testing.assert_close(sinc.ris_user, plain.ris_user, rtol=0, atol=1e-12)


def test_a_very_dense_surface_fades_as_one_element():
    settings = RAYLEIGH | {"elements": 16, "ris_rows": 4, "ris_spacing": 1e-3}
    g = rb.scenario("paper-sum-rate", **settings, ris_correlation="sinc").draw(50).ris_user
    assert (g - g[..., :1]).abs().max() < 0.1 < g.abs().mean()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ris_rows": 3}, "does not divide 10"),
        ({"ris_rows": "squre"}, "'square'"),
        ({"bs_rows": 2, "bs_columns": 2}, "one of them"),
        ({"ris_columns": 0}, "whole number"),
        ({"ris_spacing": 0}, "ris_spacing must be a number"),
        ({"ris_orientation": "xx"}, "two axes"),
        ({"ris_orientation": math.inf}, "two axes"),
        ({"bs_orientation": [(1, 0, 0), (1, 1, 0)]}, "perpendicular"),
        ({"bs_orientation": [(1, 0, 0), (0, 0, 0)]}, "perpendicular"),
        ({"ris_correlation": True}, "Choose from"),
        ({"ris_correlation": "sinc", "elements": 5000}, "limited to 4096"),
    ],
)
def test_bad_arrays_are_named(settings, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.scenario("paper-sum-rate", **settings)
