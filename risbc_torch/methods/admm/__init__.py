"""The parts of `admm`: its two schedules, their steps and their penalties."""
