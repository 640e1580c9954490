"""The two ports that the protocol runs against, and the formats of what it stores through them."""
