"""From the findings of an evaluation to its claims, and to the words for them."""
