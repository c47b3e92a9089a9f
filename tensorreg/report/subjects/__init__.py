"""The report of an evaluation within subjects."""
