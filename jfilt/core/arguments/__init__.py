"""Turning what users hand in into arrays, or saying why not."""
