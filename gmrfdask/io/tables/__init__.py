"""Tables in binary and sparse formats."""
