/* A linear model without delays: one matrix maps (z, u0, u1) to the next (z, y). */
static int prepare(model *s) {
    for (int j = 0; j < COUNT(s->map); j++) {
        double unit[STATES + 2 * M] = {0}, now[3 * WIDTH], r[UNKNOWNS];
        unit[j] = 1;
        begin(unit, unit + STATES, unit + STATES + M, now);
        for (int pass = 0; pass < 2; pass++) { /* The second refines the first. */
            linear_residual(s, now, r);
            correct(s, unit, r, now);
        }
        memcpy(s->map[j], now + 2 * WIDTH, sizeof s->z);
        read_output(s, now, s->map[j] + STATES);
        if (!all_finite(STATES + Q, s->map[j])) return ${name}_not_finite;
    }
    return 0;
}

static int advance(model *s, const double *u0, const double *u1, double *y) {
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
