"""What the fits of a model share: its free parameters, and the search for the best."""
