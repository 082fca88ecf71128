"""Linux file semantics over a weak store.

A change flows one way: `posix` decides it, `pending` holds it, and `deliver` makes it on the store.
An answer is `mirror` plus `pending`, put together by `view` and `contents`. All of that exists once
for each `medium`, and `volumes` alone says which medium a path means.
"""
