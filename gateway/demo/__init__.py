"""`apio-gateway demo`: a gateway with a sample backend and a local stand-in for each kind of provider."""
