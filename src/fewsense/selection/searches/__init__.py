"""The searches that the methods share, and the task that each is given."""
