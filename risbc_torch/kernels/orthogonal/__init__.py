"""The kernel of `orthogonal`, which follows `search.orthogonal`."""
