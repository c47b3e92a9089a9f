"""What fitting shares among the kinds of outcome: the working response, and the way back from η."""
