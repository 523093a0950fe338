"""Rules for choosing a model's size."""
