"""Characteristics, the solve, blocks and devices. Knows no physics."""
