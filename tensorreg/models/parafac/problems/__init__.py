"""Problems other than least squares on one tensor, which the same descent, path and checks solve."""
