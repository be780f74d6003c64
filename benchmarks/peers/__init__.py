"""What a user would otherwise run: general-purpose solvers on one realization at a time."""
