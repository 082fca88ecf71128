"""The only code that changes a store.

Exactly once rests on three steps. A change is marked as begun before the store is touched, and in a
spool that mark is synced. The change is finished only after the store has committed it. Whoever
finds a begun change, after a restart on either side, looks at the store before trying again:
`expectations` tells our own half-done work from another's, and `appends` finds how much arrived.

`delivery` decides the order and what a failure means. A `batch` takes a file's changes to its
`writer`, where `differences` sends only what the store lacks. `naming` makes all other changes.
A spool waits out a full volume in `shortage`, and gives up a change in `setting_aside`.
"""
