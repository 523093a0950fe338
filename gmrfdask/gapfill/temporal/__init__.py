"""Filling from other dates: a guess from them is the mean of a spatial model of what it leaves."""
