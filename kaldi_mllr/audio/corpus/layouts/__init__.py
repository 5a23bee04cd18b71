"""Transcripts as people and corpora keep them. Each reader knows its files by their content."""
