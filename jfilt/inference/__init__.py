"""Layer 3: learning parameters, with a filter inside or by passes over data."""
