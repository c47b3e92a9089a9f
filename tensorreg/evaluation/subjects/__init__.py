"""Designs with many samples of each subject, in which each subject gets a model of its own."""
