"""``--method=auto``: Gaussian priors whose strengths are estimated from each speaker's speech.

Equation numbers in this folder are those of docs/derivation.md, which also maps its symbols to the
names used here. Start at ``model_space.py``.
"""
