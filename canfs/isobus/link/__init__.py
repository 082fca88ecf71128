"""Frames to messages: adapters, address claim, TP and ETP, pacing."""
