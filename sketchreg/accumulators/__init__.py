"""What a pass computes. Each has `update` for a block and `merge` for its like."""
