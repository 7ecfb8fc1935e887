"""Which series are sensors, in what unit and of what quality."""
