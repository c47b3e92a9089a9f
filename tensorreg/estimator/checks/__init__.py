"""What a fit warns of or refuses, before it begins."""
