"""A fitted mixture's observed information, by Louis's identity.

`sums` takes it as a matrix, and `sandwich` inverts that for standard errors and for the test in
`lo_mendell_rubin`. `influence` carries it into a second step. For that, `implicit` can do without
the matrix, and so take any number of parameters.
"""
