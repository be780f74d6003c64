"""The `risbc` command: arguments, progress and messages."""
