"""The fast iteration on the paper's orthogonal model, shared by `orthogonal`, `sdr` and `certify`."""
