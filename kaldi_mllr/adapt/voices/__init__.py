"""Speakers for utterances that have no labels."""
