"""The times of a transcript's words and phones."""
