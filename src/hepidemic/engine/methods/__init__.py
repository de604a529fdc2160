"""The methods that take one step. A new one subclasses `base.Method`, and `engine.stepper` chooses it."""
