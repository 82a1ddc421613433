"""What the chain's testbenches send, and the integer model's answers."""
