"""Boosted trees and forests as NumPy arrays, and the sums from which their effects are computed."""
