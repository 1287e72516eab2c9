"""What the particle optimizers share."""
