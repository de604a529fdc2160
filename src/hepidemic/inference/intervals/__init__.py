"""The methods of intervals, each of which starts from a problem and its optimum."""
