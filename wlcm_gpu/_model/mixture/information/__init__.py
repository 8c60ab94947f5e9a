"""A fitted mixture's observed information, by Louis's identity.

`sums` takes it as a matrix, and `sandwich` inverts that for standard errors and for the test in
`lo_mendell_rubin`. `implicit` only multiplies by it, and so suits any number of parameters.
"""
