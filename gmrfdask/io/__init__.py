"""Opening lattices and tables, and writing them."""
