"""The loops, each written once: they hand kernels to a row source and decide when to stop."""
