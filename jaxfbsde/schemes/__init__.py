"""The default scheme's options, Algorithm 1, and two schemes for special problems."""
