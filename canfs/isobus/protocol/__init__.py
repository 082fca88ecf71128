"""ISO 11783-13 as data, with no I/O. Clause numbers are the 2022 edition's, or 2011's from C.4."""
