"""Recordings, and where their transcripts and speakers are."""
