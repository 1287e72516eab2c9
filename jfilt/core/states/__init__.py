"""States: their beliefs and clouds, their status, and how they print."""
