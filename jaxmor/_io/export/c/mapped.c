/* A linear model without delays: one matrix maps (z, u0, u1) to the next (z, y). */
static void solve_stages(const model *s, const double *z, const double *u0, const double *u1,
                         double *now) {
    double r[UNKNOWNS];
    begin(s, z, u0, u1, now);
    for (int pass = 0; pass < 2; pass++) { /* The second refines the first. */
        linear_residual(s, now, !pass, r);
        correct(s, z, r, now);
    }
}

static int build_map(model *s) {
    for (int j = 0; j < COUNT(s->map); j++) {
        double unit[STATES + 2 * M] = {0}, now[3 * WIDTH];
        unit[j] = 1;
        solve_stages(s, unit, unit + STATES, unit + STATES + M, now);
        memcpy(s->map[j], now + 2 * WIDTH, sizeof s->z);
        read_output(s, now, s->map[j] + STATES);
        if (!all_finite(STATES + Q, s->map[j])) return ${name}_not_finite;
    }
    return 0;
}

/* The map costs a solve for each column. So a new step size or new parameters, which may not last,
 * first take that many steps without it. */
static int prepare(model *s) {
    const int status = factor_linear(s);
    s->unmapped = s->ready ? COUNT(s->map) : 0;
    return status || s->unmapped ? status : build_map(s);
}

static int advance_unmapped(model *s, const double *u0, const double *u1, double *y) {
    double now[3 * WIDTH];
    if (s->unmapped > 1 || !build_map(s)) s->unmapped--;
    solve_stages(s, s->z, u0, u1, now);
    return finish(s, now, y);
}

static int advance_mapped(model *s, const double *u0, const double *u1, double *y) {
    double given[STATES + 2 * M], next[COUNT(s->map[0])] = {0};
    memcpy(given, s->z, sizeof s->z);
    memcpy(given + STATES, u0, M * sizeof *u0);
    memcpy(given + STATES + M, u1, M * sizeof *u1);
    add_product(COUNT(next), COUNT(given), (const double *)s->map, given, next);
    if (!all_finite(STATES + Q, next)) return ${name}_not_finite;
    memcpy(s->z, next, sizeof s->z);
    memcpy(y, next + STATES, Q * sizeof *y);
    return 0;
}

static int advance(model *s, const double *u0, const double *u1, double *y) {
    return s->unmapped ? advance_unmapped(s, u0, u1, y) : advance_mapped(s, u0, u1, y);
}
