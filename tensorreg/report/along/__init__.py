"""The report of `evaluate_along`."""
