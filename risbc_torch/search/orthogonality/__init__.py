"""The paper's model of orthogonal channels, which `orthogonal`, `admm` and `sdr` solve."""
