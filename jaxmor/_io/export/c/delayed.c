/* A linear model with delays: one solve with the factors of this step size. */
static int prepare(model *s) { return factor_linear(s); }

static int advance(model *s, const double *u0, const double *u1, double *y) {
    double now[3 * WIDTH], r[UNKNOWNS];
    begin(s, s->z, u0, u1, now);
    linear_residual(s, now, 1, r);
    correct(s, s->z, r, now);
    return finish(s, now, y);
}
