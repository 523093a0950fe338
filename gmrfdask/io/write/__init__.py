"""Writing lattices and matrices."""
