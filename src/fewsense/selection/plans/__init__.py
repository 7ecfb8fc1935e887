"""A plan: its figures and its file, how it is assembled from a choice, and how it is shown."""
