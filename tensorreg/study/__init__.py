"""A study: the arrays of the samples, with all that is known of each sample matched to them."""
