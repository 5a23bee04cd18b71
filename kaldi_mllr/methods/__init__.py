"""The estimators. They take and return arrays: no files, no printing."""
