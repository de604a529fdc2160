"""The functions that a claims file may call."""
