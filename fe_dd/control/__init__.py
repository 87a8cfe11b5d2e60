"""The loop that takes steps, and the rules that choose them. Nothing here needs a mesh."""
