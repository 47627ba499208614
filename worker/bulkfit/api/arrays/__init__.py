"""The solvers on what a notebook holds: arrays, cubes and rolling windows. Nothing is stored."""
