"""The design methods behind `solve`."""
