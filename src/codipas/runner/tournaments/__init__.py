"""Every attacker against every defender, and their ranks."""
