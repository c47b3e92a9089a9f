"""Checks of a study for what would make its held-out scores too good."""
