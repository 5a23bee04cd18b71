"""What is trained over many speakers: priors, regression trees and fuzzy weights."""
