"""A simulated bus with bit timing, arbitration and faults, and a sample tractor for it."""
