"""The regression tree over a model's Gaussians, and how one is built."""
