"""From continuous time to a discrete state-space model on a timeline of nodes."""
