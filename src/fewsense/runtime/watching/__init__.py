"""How monitoring, the log and users' own code follow a run."""
