"""`orthogonal`: its options, and the ascent that `sdr` and the certificate also run."""
