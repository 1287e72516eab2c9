"""Damped Gauss-Newton passes over blocks of rows."""
