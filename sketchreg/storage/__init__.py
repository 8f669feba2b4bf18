"""Files that appear whole, and the formats we store."""
