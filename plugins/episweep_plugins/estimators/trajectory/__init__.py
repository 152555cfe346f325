"""Methods that fit the model's solution to the data."""
