"""The game classes, their noise, the built-in games, and the payoff of given strategies."""
