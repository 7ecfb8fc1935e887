"""Observations to steps: the step's model, the gate, readings between steps, rewinding and rotation."""
