"""Opening lattices and tables, writing them, and saving results."""
