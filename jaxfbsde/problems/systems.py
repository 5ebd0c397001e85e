"""Systems: regimes that switch, species that compete, and a value with its adjustment."""


