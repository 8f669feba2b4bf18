"""Summaries: making, merging and solving them in place of the data."""
