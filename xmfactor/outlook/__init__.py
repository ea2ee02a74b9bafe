"""Seasonal outlooks of another quantity, from the modes of a fit."""
