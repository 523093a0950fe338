"""Blockwise and whole-frame spectra."""
