"""The outer loop: fitting any estimator to each fold of a study, and predicting what the fold holds out."""
