"""The paper's four functions, which both schemes share, and the noise and status that they use."""
