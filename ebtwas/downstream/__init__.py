"""What is done with finished weights."""
