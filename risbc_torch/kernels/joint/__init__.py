"""The kernel of `joint`, which follows `search.joint` and `search.phase_grid`."""
