"""Simulated plants and faulty sensors, their publisher, and the embedded broker."""
