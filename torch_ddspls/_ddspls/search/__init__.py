"""What the published search chooses, and why."""
