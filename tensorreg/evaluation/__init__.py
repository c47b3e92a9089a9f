"""How well a model predicts, beside its rivals: the one outer loop, and the verdict that follows from it."""
