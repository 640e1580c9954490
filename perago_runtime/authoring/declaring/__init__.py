"""What authors write: tasks, workflows and their options."""
