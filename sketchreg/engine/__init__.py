"""Runs passes: threads, the memory plan and progress."""
