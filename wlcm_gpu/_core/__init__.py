"""Array types, devices, checks, errors and random numbers."""
