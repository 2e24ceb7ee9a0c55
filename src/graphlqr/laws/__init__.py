"""What each node of a distributed controller computes, and what it sends."""
