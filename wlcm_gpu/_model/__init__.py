"""The statistics: the two methods, the fit record, and what builds on them."""
