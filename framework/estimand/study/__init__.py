"""Studies: grids of estimates, with claims about their results.

A *cell* is one run of one method on one problem, at one budget. A *group* is the repeats of a
cell, which differ only in their seed. `Study.run` goes through these steps:

1. `execute.planning` makes a task for each group, with a fingerprint of all that determines it:
   the code that `store.fingerprint` reads, and the values that `store.behaviour` observes.
2. `execute.runner` computes the cells that the record in `store` lacks, and adds them to it.
3. `examine` checks the claims against the `Results`, and makes the study's tables and plots.
4. `report` writes the files that a reader gets, using only what is in the record.
"""
