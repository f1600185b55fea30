"""Clients record what they see while a cluster suffers faults, and a checker judges the record."""
