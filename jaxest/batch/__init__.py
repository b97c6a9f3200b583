"""Studies: one function over many parameters, in chunks, on many devices."""
