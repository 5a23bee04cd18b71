"""The GMM-HMM: the model, its features, likelihoods, alignment, statistics and regression tree."""
