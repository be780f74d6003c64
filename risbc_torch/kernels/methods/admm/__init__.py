"""The compiled form of `methods.admm`, for the scale-free schedule and the fast x-step."""
