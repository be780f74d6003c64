import torch

from risbc_torch.numerics.draws import complex_normal, fingerprint


def test_normal_draws_have_the_right_moments(device):
    z = complex_normal(torch.arange(400, device=device), 500)
    assert z.mean().abs() < 0.01
    assert z.square().mean().abs() < 0.01
    assert abs(z.abs().square().mean() - 1) < 0.01
    assert abs(z.abs().pow(4).mean() - 2) < 0.05
    assert (z[1:] * z[:-1].conj()).mean().abs() < 0.01


def test_keys_follow_content_and_seed_but_not_scale_or_position(rayleigh):
    rows = rayleigh(count=200).ris_user[:, 0]
    keys = fingerprint([rows], 0)
    assert len(keys.unique()) == 200
    assert torch.equal(fingerprint([1e-8 * rows.flip(0)], 0), keys.flip(0))
    assert (fingerprint([rows], 1) != keys).all()
