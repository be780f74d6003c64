"""The compiled form of `search.orthogonality`."""
