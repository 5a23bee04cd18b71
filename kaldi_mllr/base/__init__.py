"""Arrays, options, limits, temporary storage and cores: nothing here knows about speech."""
