"""What each column of a file means: its role, its kind, its levels and its codes for no answer.

`description` has those records. `guessing` fills them in from the parsed cells, the user's flags
and any description that `loading` has read. `applying` then turns cells into numbers by the
description alone, so a draft that is read back gives what the guesses gave.
"""
