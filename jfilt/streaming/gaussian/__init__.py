"""What the streaming solvers share: a window of frames, with a Gaussian belief about them."""
