"""In-memory maths on small matrices."""
