"""Leverage scores."""
