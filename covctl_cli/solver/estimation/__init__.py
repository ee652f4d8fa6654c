"""The Kalman filter along a trajectory, and how its error answers a change of that trajectory."""
