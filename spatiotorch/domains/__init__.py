"""Where latent values live: meshes, ordered axes, graphs, trees and spline bases. Nothing here is estimated.
May import `formulas`, `tables` and `linalg`."""
