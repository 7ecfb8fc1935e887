"""The way from a message to its readings."""
