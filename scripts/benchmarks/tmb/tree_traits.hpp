// Traits at every node of a tree, observed exactly or else latent. With x the traits less their means, the columns
// of e = x - x P' are independent stationary Ornstein-Uhlenbeck processes. P has no cycle, so det(I - P) = 1.
template <class Type>
Type tree_traits(objective_function<Type>* objective) {
  DATA_MATRIX(traits);   // nodes by traits
  DATA_IMATRIX(latent);  // position in u, or -1 where observed
  DATA_IVECTOR(parent);  // node 0 is the root
  DATA_VECTOR(branch);
  DATA_IVECTOR(arrow_from);
  DATA_IVECTOR(arrow_to);
  PARAMETER_VECTOR(u);
  PARAMETER_VECTOR(mean);
  PARAMETER_VECTOR(slope);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER_VECTOR(log_theta);

  vector<Type> sigma = exp(log_sigma), theta = exp(log_theta);
  matrix<Type> x = traits;
  for (int c = 0; c < x.cols(); c++)
    for (int i = 0; i < x.rows(); i++) x(i, c) = (latent(i, c) < 0 ? traits(i, c) : u(latent(i, c))) - mean(c);
  matrix<Type> e = x;
  for (int k = 0; k < slope.size(); k++) e.col(arrow_to(k)) -= slope(k) * x.col(arrow_from(k));

  Type nll = 0;
  for (int c = 0; c < e.cols(); c++) {
    Type sd = sigma(c) / sqrt(2 * theta(c));
    nll -= dnorm(e(0, c), Type(0), sd, true);
    for (int i = 1; i < e.rows(); i++) {
      Type r = exp(-theta(c) * branch(i));
      nll -= dnorm(e(i, c), r * e(parent(i), c), sd * sqrt(1 - r * r), true);
    }
  }

  ADREPORT(sigma);
  ADREPORT(theta);
  return nll;
}
