"""The Tucker decomposition, which has a rank for each mode."""
