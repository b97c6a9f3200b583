"""Vibrating structures: from u'' + B u = v to a `Problem`, and from its state back to the field."""
