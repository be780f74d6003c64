"""Benchmarks, and the peers that they measure against."""
