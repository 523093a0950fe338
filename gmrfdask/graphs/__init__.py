"""Graph selection by nodewise lasso, and the precision on a graph."""
