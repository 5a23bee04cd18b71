"""One speaker through the passes, and any such task over a corpus."""
