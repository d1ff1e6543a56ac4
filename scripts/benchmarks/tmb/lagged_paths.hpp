// Tweedie with log mean X b + u[cell], and u = P u + e on a grid of ordered axes. Every arrow of P points forward,
// so det(I - P) = 1 and the density of u is that of e.
template <class Type>
Type lagged_paths(objective_function<Type>* objective) {
  DATA_VECTOR(y);
  DATA_SPARSE_MATRIX(X);
  DATA_IVECTOR(cell);
  DATA_IVECTOR(arrow_from);
  DATA_IVECTOR(arrow_to);
  DATA_IVECTOR(arrow_path);
  PARAMETER_VECTOR(b);
  PARAMETER_VECTOR(u);
  PARAMETER_VECTOR(rho);
  PARAMETER(log_sd);
  PARAMETER(log_dispersion);
  PARAMETER(logit_power);

  Type sd = exp(log_sd), dispersion = exp(log_dispersion), power = invlogit(logit_power) + 1;
  vector<Type> e = u, fixed = X * b;
  for (int k = 0; k < arrow_to.size(); k++) e(arrow_to(k)) -= rho(arrow_path(k)) * u(arrow_from(k));
  Type nll = -dnorm(e, Type(0), sd, true).sum();
  for (int i = 0; i < y.size(); i++) nll -= dtweedie(y(i), exp(fixed(i) + u(cell(i))), dispersion, power, true);

  ADREPORT(sd);
  ADREPORT(dispersion);
  ADREPORT(power);
  return nll;
}
