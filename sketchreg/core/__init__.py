"""What the mathematics and the data share: blocks, terms, passes and views."""
