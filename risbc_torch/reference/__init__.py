"""Slow CVXPY cross-checks."""
