"""What is done about findings: each sensor's standing, the alarms, trust, and spares."""
