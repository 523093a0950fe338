"""Make a table like the independent Gaussian samples on which the search is simulated."""
