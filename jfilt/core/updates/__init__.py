"""Conditioning on readings, sigma points and jitter."""
