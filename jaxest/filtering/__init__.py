"""The regularised Kalman-Bucy filter and its accuracy, after Kolos and Kolos (2007)."""
