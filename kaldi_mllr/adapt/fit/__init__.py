"""Whether speech fits its states, and which adaptation suits it."""
