"""Checks of the noise that the search assumes, and corrections where they fail."""
