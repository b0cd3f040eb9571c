"""What all strategies share: their interface, and how a budget is spread over iterations."""
