"""The compiled form of `methods.orthogonal`."""
