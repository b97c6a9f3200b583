"""Design of experiments: what may change, the search, and the proof of how good the result is."""
