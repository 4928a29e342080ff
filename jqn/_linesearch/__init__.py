"""Line searches, and the descent step that solvers build from them."""
