"""What a method takes (the model and one speaker's data) and what it returns."""
