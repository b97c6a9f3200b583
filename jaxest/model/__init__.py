"""The description of a problem: system, sensors, sets and targets."""
