"""From a TARGET on the command line to the tasks and workflows in it."""
