"""The searches of several permutations, or of several outer folds, as one batch."""
