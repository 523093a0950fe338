"""Where the cells lie on the Earth: their sizes and areas, cuts, and weights of regions."""
