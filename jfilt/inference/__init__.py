"""Layer 3: learning a state-space model's parameters, with a filter inside."""
