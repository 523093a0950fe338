"""Fitting a FieldModel, and filling gaps with it."""
