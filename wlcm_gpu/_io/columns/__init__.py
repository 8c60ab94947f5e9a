"""What each column of a file means: its role, its kind, its levels and its codes for no answer.

`description` has those records, and `notation` their form as text. `guessing` fills them in, from
the parsed cells, the user's flags and any description that `loading` has read. Its steps, in
`gaps`, `words`, `slips`, `aside` and `kinds`, each change a `draft`; `advice` names what is
unsure. `applying` then turns cells into numbers by the description alone, so a draft that is read
back gives what the guesses gave.
"""
