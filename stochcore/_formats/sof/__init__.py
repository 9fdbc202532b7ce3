"""StochOptFormat (Dowson and Garcia 2020)."""
