"""Weighing fitted parts by their predictions for held-out samples. Auto and the ensemble differ by a rule."""
