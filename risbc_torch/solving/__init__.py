"""`solve`, `evaluate`, diagnostics and the node check."""
