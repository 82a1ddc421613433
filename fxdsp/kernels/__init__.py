"""The float chain's compiled kernels. They work on plain arrays; `receiver.fast_chain` drives them."""
