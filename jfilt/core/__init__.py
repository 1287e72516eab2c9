"""Layer 1: what all methods share."""
