"""Plays a Psion, with a local folder for each drive."""
