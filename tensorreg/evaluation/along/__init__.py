"""`evaluate_along`: when, or in which band, X predicts."""
