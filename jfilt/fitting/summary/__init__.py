"""The past at a fixed size and still nonlinear, for `online_fit`."""
