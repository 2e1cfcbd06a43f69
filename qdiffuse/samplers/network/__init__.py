"""Score networks, which run classically between circuits of one step each."""
