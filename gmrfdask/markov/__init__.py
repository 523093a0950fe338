"""Neighbourhoods, lattice statistics, fitting, selection and gap filling."""
