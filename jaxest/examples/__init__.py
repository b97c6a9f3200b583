"""Examples that `jaxest example NAME` runs."""
