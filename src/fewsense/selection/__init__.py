"""Choosing sensors: Gramians, one file per method, certificates and plans."""
