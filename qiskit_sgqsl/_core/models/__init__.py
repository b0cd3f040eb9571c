"""One folder for each kind of state. Its ``model`` module is all that the shared code sees."""
