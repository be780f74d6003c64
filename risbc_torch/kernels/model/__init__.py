"""The compiled form of `model`."""
