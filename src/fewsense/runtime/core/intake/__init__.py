"""Readings to observations: the clocks, filing by step, who is due, and held values."""
