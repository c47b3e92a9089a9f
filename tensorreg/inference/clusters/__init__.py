"""Tests that let neighbouring entries support each other: cluster mass, and threshold-free enhancement."""
