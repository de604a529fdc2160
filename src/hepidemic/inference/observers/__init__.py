"""Observers: each kind of data, with how the model predicts it. `base` says what one must provide."""
