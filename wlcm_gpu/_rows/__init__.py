"""Row sources: each applies a kernel to its blocks and combines the results."""
