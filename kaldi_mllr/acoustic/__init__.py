"""The GMM-HMM: the model, its features, likelihoods, alignment and statistics."""
