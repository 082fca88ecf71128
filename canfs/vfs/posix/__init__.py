"""Linux's rules for names and open files, written once.

Each call looks, decides, and hands a change to the queue. Whether it then waits for the store is
the queue's business.
"""
