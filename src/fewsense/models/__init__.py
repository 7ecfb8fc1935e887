"""Models: their files, and fitting one to a log. Import from the modules; most are too heavy for `run`."""
