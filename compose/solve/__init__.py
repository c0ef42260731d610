"""How a solve runs: one loop, the attempts that it takes in turn, and what it leaves for the next solve."""
