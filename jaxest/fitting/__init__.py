"""Maximum likelihood fits of anything in a problem, with their errors and their checks."""
