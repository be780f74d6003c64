"""The compiled form of `precoding`."""
