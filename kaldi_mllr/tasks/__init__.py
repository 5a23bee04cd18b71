"""What users ask for, each written once, and the runner that takes any of it over a corpus."""
