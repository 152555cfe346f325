"""A model with its quantities, inputs and streams, and what can be observed of it."""
