"""What the results of all kinds of state share."""
