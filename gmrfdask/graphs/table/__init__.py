"""From a table of any size to the correlations among its variables."""
