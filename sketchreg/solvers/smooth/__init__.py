"""Newton's method for any smooth loss, and minimax."""
