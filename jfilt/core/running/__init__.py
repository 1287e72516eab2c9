"""Algorithms, and the runners that take them through data."""
