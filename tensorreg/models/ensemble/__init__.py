"""A blend of auto with models of views of X, for one array or several."""
