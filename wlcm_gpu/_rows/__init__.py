"""Row sources: where the rows live. Each applies a kernel to its blocks and combines the results."""
