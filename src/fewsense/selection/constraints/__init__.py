"""What is asked and what the site allows: goals, limits, rules, and the units that are chosen together."""
