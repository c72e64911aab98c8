"""The public result, and analyses that need both flights and reconstruction."""
