"""The compiled form of `methods`."""
