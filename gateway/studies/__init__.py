"""Plans and simulations that run without any device."""
