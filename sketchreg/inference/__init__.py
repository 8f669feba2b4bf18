"""From a solver's estimates to fits: standard errors, tests and influence."""
