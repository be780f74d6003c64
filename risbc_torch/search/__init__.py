"""What methods share: starts, their pruning, the searches and the polish."""
