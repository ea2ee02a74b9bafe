"""Modes, oscillations and regression maps, with the evidence for each."""
