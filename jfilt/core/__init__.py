"""Layer 1: algorithms, states, runners and input checks."""
