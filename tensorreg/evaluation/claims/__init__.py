"""The tests behind the verdict: whether X goes with y, and whether the model predicts it."""
