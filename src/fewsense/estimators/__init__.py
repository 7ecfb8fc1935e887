"""Estimators. They know a Model and nothing of plans: a plan's reduced system is itself a Model."""
