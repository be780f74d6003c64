"""An offer must be right. Where names and shapes leave a doubt, there is a template instead."""

import re
import shlex
from itertools import permutations, product

import numpy as np
import pytest

import risbc_torch as rb
from risbc_torch.files.formats.variables import Variable
from risbc_torch.files.mappings.link_names import arrays_of
from risbc_torch.files.mappings.offers import advice

EXPLICIT = ("h_bs_ris", "h_ris_ue", "h_bs_ue")


def advise(shapes, kind="complex128", every=False):
    variables = {name: Variable(shape, kind, fetch=np.zeros) for name, shape in shapes.items()}
    return advice(arrays_of(variables), every)


def offered(shapes, **options):
    lines = advise(shapes, **options)
    return [line.strip() for line in lines if line.startswith("  --") and ":AXES" not in line]


def flags(names, orders):
    roles = ("bs-ris", "ris-user", "direct")
    return " ".join(map("--{} {}:{}".format, roles, names, orders))


@pytest.mark.parametrize(
    "names",
    [
        EXPLICIT,
        ("F", "G", "D"),
        ("G", "Hr", "Hd"),
        ("H_BR", "H_RU", "H_BU"),
        ("run/H_AP2IRS", "run/H_IRS2user", "run/H_direct"),
        ("s.G_all", "s.h_r_all", "s.h_d_all"),
    ],
)
def test_named_links_of_unequal_sizes_are_offered_in_any_order(names):
    sizes = {"B": 5, "N": 7, "M": 4, "K": 3}
    for orders in product(*(map("".join, permutations(axes)) for axes in ("BNM", "BKN", "BKM"))):
        shapes = [tuple(map(sizes.get, order)) for order in orders]
        assert offered(dict(zip(names, shapes, strict=True))) == [flags(names, orders)]


@pytest.mark.parametrize("names", [EXPLICIT, ("G", "Hr", "Hd")])
@pytest.mark.parametrize("orders", [("BNM", "BKN", "BKM"), ("NMB", "NKB", "MKB")])
@pytest.mark.parametrize("links", [2, 3])
def test_no_sizes_lead_to_a_wrong_offer(names, orders, links):
    count = 0
    for lengths in product([1, 2, 3, 4], [2, 3, 4, 9], [1, 2, 3, 4], [1, 2, 3, 4]):
        sizes = dict(zip("BNMK", lengths, strict=True))
        shapes = [tuple(map(sizes.get, order)) for order in orders[:links]]
        long = ["".join(axis for axis in order if sizes[axis] > 1) or "M" for order in orders]
        offers = offered(dict(zip(names, shapes, strict=False)))
        assert offers in ([], [flags(names, long[:links])]), sizes
        count += len(offers)
    assert count > 0


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ({"X": (5, 7, 4), "Y": (5, 3, 7), "Z": (5, 3, 4)}, "names do not show both links"),
        ({"F": (5, 7, 4), "G": (5, 3, 7), "Hr": (5, 3, 7)}, "names do not show both links"),
        ({"F": (5, 7, 4), "G": (5, 4, 7), "D": (5, 4, 4)}, "2 orders.*D has equal sizes"),
        ({"F": (5, 7, 4), "G": (5, 3, 7)}, "2 orders"),
        ({"F": (5, 7, 4), "G": (5, 3, 7), "D": (5, 3, 6)}, "do not agree"),
        # G leads to the surface here, and F away from it.
        ({"G": (5, 7, 4), "F": (5, 3, 7), "D": (5, 3, 4)}, "unusual number of users"),
        # One user's 20 realizations, with a shared link to the surface.
        (dict(zip(EXPLICIT, [(7, 4), (20, 7), (20, 4)], strict=True)), "unusual number of users"),
        (dict(zip(EXPLICIT, [(5, 7, 4), (5, 96, 7), (5, 96, 4)], strict=True)), "unusual number"),
        ({"F": (5, 7, 4, 6), "G": (5, 3, 7, 6), "D": (5, 3, 4, 6)}, "F has 4 axes"),
        # A ray tracer's layout: the last axis, of time steps, would fit as the realizations.
        ({"F": (1, 7, 1, 4, 2), "G": (3, 1, 1, 7, 2), "D": (3, 1, 1, 4, 2)}, "F has 5 axes"),
        ({"F": (7, 4), "G": (3, 7), "H": (3, 4)}, "whether one of the other arrays is a direct"),
        ({"s.F": (7, 4), "s.G": (3, 7), "precoder.direct": (3, 4)}, "other arrays is a direct"),
    ],
)
def test_a_doubt_is_named_and_nothing_is_offered(shapes, cause):
    assert re.match(f"No mapping is offered: .*{cause}", advise(shapes)[0])
    assert not offered(shapes)


def test_parts_on_an_axis_are_not_taken_for_realizations():
    shapes = dict(zip(EXPLICIT, [(2, 7, 4), (2, 3, 7), (2, 3, 4)], strict=True))
    assert not offered(shapes, kind="float32", every=True)
    assert "h_bs_ris is real" in advise(shapes, "float32")[0]


def test_names_decide_where_shapes_would_also_fit_the_other_way():
    shapes = dict(zip(EXPLICIT, [(5, 7, 2), (5, 6, 7), (5, 6, 2)], strict=True))
    assert offered(shapes, every=True) == [flags(EXPLICIT, ["BNM", "BKN", "BKM"])]


def test_an_offer_says_that_it_has_no_direct_link():
    assert advise({"F": (7, 4), "G": (3, 7)})[1:3] == [
        "  # B=1 N=7 M=4 K=3, no direct link",
        "  --bs-ris F:NM --ris-user G:KN",
    ]


def test_every_order_is_listed_on_request():
    assert offered({"F": (5, 7, 4), "G": (5, 3, 7)}, every=True) == [
        "--bs-ris F:BNM --ris-user G:BKN",
        "--bs-ris F:NBM --ris-user G:NKB",
    ]


def test_cascaded_channels_get_their_own_template():
    lines = advise({"H_cascaded": (5, 3, 7, 4), "H_direct": (5, 3, 4)})
    assert "  --cascaded H_cascaded:AXES --direct H_direct:AXES" in lines
    assert "θᵀC" in lines[-1]


@pytest.mark.parametrize("names", [EXPLICIT, ("X", "Y", "Z")])
def test_the_template_is_refused_until_it_is_filled_in(save, links, names):
    path = save("npz", **{name: x[..., None] for name, x in zip(names, links, strict=True)})
    with pytest.raises(rb.InputError, match="No mapping is offered") as refusal:
        rb.load_channels(path)
    (line,) = (line for line in str(refusal.value).splitlines() if line.startswith("  --"))
    blanks = dict(zip(["bs_ris", "ris_user", "direct"], shlex.split(line)[1::2], strict=True))
    with pytest.raises(rb.InputError, match="template is not filled in"):
        rb.load_channels(path, convention="hermitian", **blanks)
    filled = {
        role: text.replace("NAME", name).replace("AXES", axes)
        for (role, text), name, axes in zip(
            blanks.items(), names, ["BNM", "BKN", "BKM"], strict=True
        )
    }
    channels = rb.load_channels(path, convention="hermitian", **filled)
    for role, link in zip(filled, links, strict=True):
        np.testing.assert_array_equal(getattr(channels, role), link)
