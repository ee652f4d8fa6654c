"""The linearised Kalman filter along a trajectory, and the sensitivity of its error to that trajectory."""
