"""How programs are compiled, cached and batched, so that the first answer comes soon."""
