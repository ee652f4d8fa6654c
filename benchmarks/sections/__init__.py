"""Each function here measures one thing and prints its table."""
