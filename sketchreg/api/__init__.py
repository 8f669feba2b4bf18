"""The public functions: check options, open the data, pick a method."""
