"""A table of cells, the numbers in them, and one sensor's series of readings."""
