"""A model opened for adapting, one pass of it over a speaker, and when to make another."""
