"""The tools for recordings. They are built on the plugin, which imports nothing from here."""
