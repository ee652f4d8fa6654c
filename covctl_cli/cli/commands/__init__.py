"""One module for each command. Each imports the rest of covctl only when it runs."""
