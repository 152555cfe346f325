"""Counts that are not known yet."""
