"""What could be done: scenarios, impact, targets, costs, and searches over levers."""
