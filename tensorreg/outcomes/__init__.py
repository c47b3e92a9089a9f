"""The kinds of outcome, one to a file. Each says how it is fitted, predicted, scored and permuted."""
