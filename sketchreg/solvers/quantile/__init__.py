"""l1 and quantile regression."""
