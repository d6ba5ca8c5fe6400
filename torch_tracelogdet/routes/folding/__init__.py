"""Any conditioning, from squarings and traces alone."""
