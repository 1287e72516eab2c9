"""What the Kalman-type optimizers share."""
