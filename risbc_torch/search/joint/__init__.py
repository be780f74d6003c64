"""The parts of `joint`: its loss over phases and powers, and the search that minimizes it."""
