"""The objective and its gradient for known designs, which the direct tools call in a loop."""
