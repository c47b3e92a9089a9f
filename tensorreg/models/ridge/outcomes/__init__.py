"""How the ridge meets an outcome: its training data, several outcomes at once, and the exact Cox model."""
