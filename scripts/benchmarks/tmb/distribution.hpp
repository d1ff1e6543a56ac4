// eta = X b + Z u, one column a part (two for delta-gamma). A column of u stacks Matern fields on one mesh: the
// static ones, then one a time step. Each has precision K C^-1 K / (4 pi kappa^2 sd^2), with K = kappa^2 C + G.
template <class Type>
Type distribution(objective_function<Type>* objective) {
  using namespace density;
  DATA_STRING(family);
  DATA_VECTOR(y);
  DATA_SPARSE_MATRIX(X);
  DATA_SPARSE_MATRIX(Z);
  DATA_SPARSE_MATRIX(C);
  DATA_SPARSE_MATRIX(C_inverse);
  DATA_SPARSE_MATRIX(G_xx);
  DATA_SPARSE_MATRIX(G_xy);
  DATA_SPARSE_MATRIX(G_yy);
  DATA_INTEGER(n_static);
  DATA_INTEGER(n_times);
  PARAMETER_MATRIX(b);
  PARAMETER_MATRIX(u);
  PARAMETER_VECTOR(log_range);
  PARAMETER_MATRIX(log_sd);      // one row a static field, then one for the spatio-temporal field
  PARAMETER_VECTOR(atanh_rho);   // empty unless AR1
  PARAMETER_VECTOR(anisotropy);  // log H_xx and H_xy; empty when isotropic
  PARAMETER(log_dispersion);
  PARAMETER_VECTOR(logit_power);  // empty unless Tweedie

  vector<Type> range = exp(log_range), rho = tanh(atanh_rho), power = invlogit(logit_power) + Type(1);
  matrix<Type> sd = log_sd.array().exp().matrix();
  Type dispersion = exp(log_dispersion), nll = 0;

  Eigen::SparseMatrix<Type> G = G_xx + G_yy;
  if (anisotropy.size()) {
    Type H_xx = exp(anisotropy(0)), H_xy = anisotropy(1), H_yy = (1 + H_xy * H_xy) / H_xx;
    G = H_xx * G_xx + H_xy * G_xy + H_yy * G_yy;
  }
  Eigen::SparseMatrix<Type> G2 = G * C_inverse * G;

  int n = C.rows();
  for (int part = 0; part < u.cols(); part++) {
    Type kappa2 = 8 / (range(part) * range(part)), unit = sqrt(4 * M_PI * kappa2);
    // Built once, so that all fields of a part share one small factorization for their normalising constant.
    GMRF_t<Type> matern(kappa2 * kappa2 * C + 2 * kappa2 * G + G2);
    for (int k = 0; k < n_static + n_times; k++) {
      vector<Type> field = u.col(part).segment(k * n, n);
      Type scale = unit * sd(std::min(k, n_static), part);
      if (rho.size() && k > n_static) {
        vector<Type> before = u.col(part).segment((k - 1) * n, n);
        field -= rho(part) * before;
        scale *= sqrt(1 - rho(part) * rho(part));
      }
      nll += SCALE(matern, scale)(field);
    }
  }

  matrix<Type> eta = X * b + Z * u;
  for (int i = 0; i < y.size(); i++) {
    if (family == "tweedie") {
      nll -= dtweedie(y(i), exp(eta(i, 0)), dispersion, power(0), true);
    } else {
      bool present = asDouble(y(i)) > 0;
      nll -= dbinom_robust(Type(present), Type(1), eta(i, 0), true);
      if (present) nll -= dgamma(y(i), dispersion, exp(eta(i, 1)) / dispersion, true);
    }
  }

  ADREPORT(range);
  ADREPORT(sd);
  ADREPORT(rho);
  ADREPORT(dispersion);
  ADREPORT(power);
  return nll;
}
