"""The Laplace approximation and the posterior: here what both engines share, and each engine in a folder.
May import `nn` and what lies below it. Only `module.py` imports an engine."""
