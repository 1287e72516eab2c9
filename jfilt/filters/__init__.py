"""Layer 2: methods that track a hidden state."""
