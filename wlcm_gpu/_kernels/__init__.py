"""Kernels: the arithmetic on one block of rows. The portable ones define the right answer."""
