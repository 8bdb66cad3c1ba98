"""The delayed SEIRS model as one would solve it without pymal. Nothing here imports pymal."""
