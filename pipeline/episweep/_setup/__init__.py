"""From settings and data to a system, and on to a problem."""
