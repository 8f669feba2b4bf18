"""Smooth losses: each gives its value, slope and curvature row by row."""
