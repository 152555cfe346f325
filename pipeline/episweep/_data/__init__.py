"""Measured series."""
