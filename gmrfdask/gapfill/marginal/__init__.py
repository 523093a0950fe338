"""Finding the marginal of skewed data, and filling them in their own units."""
