const char *const ${name}_input_names[] = $input_names;
const char *const ${name}_output_names[] = $output_names;
const char *const ${name}_parameter_names[] = $parameter_names;

/* The matrices and their factors at p. Without a step size, as after a failed change of it, the
 * factors wait for the next one. */
static int configure(model *s, const double *p) {
    int status;
    if ((!p && $parameters) || !all_finite($parameters, p)) return ${name}_bad_parameters;
    memset(s->matrices, 0, sizeof s->matrices);
    assemble(s, p);
    if (!all_finite(COUNT(s->coefficients), s->coefficients) ||
        !all_finite(COUNT(s->matrices), s->matrices))
        return ${name}_bad_parameters;
    status = s->h ? prepare(s) : 0;
    for (int i = 0; i < $parameters && !status; i++) s->p[i] = p[i];
    return status;
}

int ${name}_init(${name}_state *s, const double *p) {
    int status;
    memset(s, 0, sizeof *s);
    set_weights(s, 1);
    status = configure(s, p ? p : $defaults);
    s->ready = !status;
    return status ? status : ${name}_set_state(s, $x0, $v0);
}

int ${name}_set_parameters(${name}_state *s, const double *p) {
    int status, same = 1;
    if (!s->ready) return ${name}_not_ready;
    if (!p) p = $defaults;
    for (int i = 0; i < $parameters && same; i++) same = p && p[i] == s->p[i];
    status = same ? 0 : configure(s, p);
    if (status) configure(s, s->p);
    return status;
}

int ${name}_set_state(${name}_state *s, const double *x, const double *v) {
    const double *const given[2] = {x, ORDER > 1 ? v : NULL};
    if (!s->ready) return ${name}_not_ready;
    for (int k = 0; k < 2; k++)
        if (given[k] && !all_finite(N, given[k])) return ${name}_not_finite;
    for (int k = 0; k < STATES; k++) s->z[k] = k < 2 * N && given[k / N] ? given[k / N][k % N] : 0;
    return 0;
}

/* The lowest and the highest value that the model was reduced for, of each u and then each p. */
static const double LIMITS[M + $parameters][2] = $limits;

static int within_limits(int first, int count, const double *x) {
    for (int i = 0; i < count; i++)
        if (x[i] < LIMITS[first + i][0] || x[i] > LIMITS[first + i][1]) return 0;
    return 1;
}

int ${name}_step(${name}_state *s, const double *u0, const double *u1, double *y) {
    int status, within;
    if (!s->ready) return ${name}_not_ready;
    if (!all_finite(M, u0) || !all_finite(M, u1)) return ${name}_not_finite;
    within = within_limits(0, M, u0) && within_limits(0, M, u1) &&
             within_limits(M, $parameters, s->p);
    if (HAS_DELAYS) recall(s);
    status = advance(s, u0, u1, y);
    return status || within ? status : ${name}_outside_range;
}

void ${name}_feedthrough(const ${name}_state *s, const double *u, double *y) {
    double sum[Q] = {0};
    for (const tap *t = TAPS + EQUATION_TAPS; t < TAPS + COUNT(TAPS); t++)
        if (t->matrix == $feedthrough) add_product(Q, M, s->matrices + t->matrix, u, sum);
    memcpy(y, sum, sizeof sum);
}

void ${name}_output(const ${name}_state *s, const double *u, double *y) {
    ${name}_feedthrough(s, u, y);
    for (const tap *t = TAPS + EQUATION_TAPS; t < TAPS + COUNT(TAPS); t++)
        if (!t->delay && t->first < STATES) apply(s, t, Q, s->z + t->first, y);
}
