"""Several outcomes at once."""
