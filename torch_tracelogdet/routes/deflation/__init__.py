"""A low-rank preconditioner and two traces, in O(n^2 k) time and O(nk) memory."""
