"""Arrays as lattices: their transforms, groups, folds and geography."""
