"""The tasks of a decomposition."""
