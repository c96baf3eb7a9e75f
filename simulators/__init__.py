"""The depot's physics, and the far end of every protocol."""
