"""Exercise policies for bumped contracts, whose differences are the Greeks."""
