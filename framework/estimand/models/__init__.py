"""Models, the constructions that feed them noise, and their moments."""
