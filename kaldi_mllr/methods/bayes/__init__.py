"""``--method=auto``: Gaussian priors whose strengths come from the evidence (docs/auto.md)."""
