"""Counting what JAX compiles."""

import contextlib

import jax.monitoring

_counts = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: [
        names.append(more.get("fun_name")) for names in _counts if "backend_compile" in event
    ]
)


@contextlib.contextmanager
def compilations():
    """A list of the names of the programs that are compiled inside the block."""
    _counts.append(names := [])
    try:
        yield names
    finally:
        _counts.pop()
