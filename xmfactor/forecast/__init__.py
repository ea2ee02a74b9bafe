"""Forecasts from a fit: its dynamics, their errors, intervals and ensembles."""
