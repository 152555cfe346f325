"""Samplers of the posterior."""
