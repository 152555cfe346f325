"""Methods that regress differences of the data on the model's rates."""
