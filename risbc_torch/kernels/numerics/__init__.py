"""The compiled form of `numerics`."""
