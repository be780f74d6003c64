"""The compiled form of `methods.joint`."""
