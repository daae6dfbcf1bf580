"""The command line: one thin module for each command, with heavy imports left until needed."""
