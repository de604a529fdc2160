"""What a report says. Each module turns one kind of result, or one step of a study, into the parts of `document`."""
