"""The fast iteration on the paper's orthogonal model, behind `orthogonal`, `sdr` and `certify`."""
