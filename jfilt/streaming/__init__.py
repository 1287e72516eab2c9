"""Layer 2: methods that minimise a chain of terms as its frames arrive."""
