"""Preconditioned weighted SGD (Yang, Chow, Re and Mahoney, SODA 2016)."""
