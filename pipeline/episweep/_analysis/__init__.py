"""What follows from an estimate: intervals, curves and what the data cannot determine."""
