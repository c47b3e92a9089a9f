"""The loop of sweeps, steered by the host or replayed on a GPU."""
