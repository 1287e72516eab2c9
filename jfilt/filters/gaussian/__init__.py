"""What the Kalman and unscented filters share."""
