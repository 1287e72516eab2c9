"""Layer 3: fitting a model to data, with error bars."""
