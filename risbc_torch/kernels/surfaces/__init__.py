"""The compiled form of `surfaces`. The circle and the disc are part of `search.space`."""
