"""What each search tries and chooses. None knows how the data are held, or that ranks exist."""
