"""Tables, JSON and row writers."""
