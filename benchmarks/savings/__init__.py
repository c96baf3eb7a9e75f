"""How close the live controller comes to hindsight. It needs the reference cases."""
