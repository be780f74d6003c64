"""The compiled form of `search`."""
