"""The list held against the particles: findings and repairs."""
