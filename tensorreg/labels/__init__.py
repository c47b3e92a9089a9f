"""Names, ids and labels of arrays, and results in the form in which the caller gave the data."""
