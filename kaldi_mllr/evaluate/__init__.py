"""Experiments that compare methods: scoring, significance and the report."""
