"""What the four stages receive and return."""
