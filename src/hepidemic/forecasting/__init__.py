"""What will be reported: the model's forecast, the reporting model, and the back-tests of both."""
