"""Layer 2: methods that minimise a sum over data."""
