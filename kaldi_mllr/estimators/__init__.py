"""The papers' methods and our default. They take and return arrays: no files, no printing."""
