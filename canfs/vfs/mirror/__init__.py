"""What a store held, and when we last knew.

A `Mirror` answers present, absent or unknown, and never guesses. It has three layers: `index` finds
a path's record, `holdings` keeps the records true, and `lookups` decides when to ask the store.

What is known of a file holds for one version of it: a size and a stamp. `clock` says how far a
stamp can be believed, and `evidence` whether a medium is the one that we knew. `catalog` and
`content` keep all this on the local disk, where it may be lost without harm.
"""
