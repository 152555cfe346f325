"""Rt from counts alone, by the renewal equation."""
