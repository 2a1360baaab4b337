/* A nonlinear model: Newton's method, which keeps its factors for as long as they serve. The test
 * of convergence is that of Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8. */
enum {
    SIMPLIFIED_ITERATIONS = 10, /* Beyond these, new factors are the cheaper way. */
    FULL_ITERATIONS = 50,       /* Far from its root, a cubic gains only a third in each. */
    HALVINGS = 30               /* Of a correction: enough for slopes that differ by 1e9. */
};
static const double TOLERANCE = 1e-12; /* Below the method's error, and above rounding. */
static const double MAX_RATE = 0.5;    /* Up to this rate, the change bounds the error. */
static const double MAX_NOISE = 1e-7;  /* Rounding may take half of the digits, and no more. */
static const double NOISE_MARGIN = 10; /* Rounding errors vary from step to step. */

/* At rest, the Jacobian is the linear part. A later change of the step or of the parameters makes
 * both the factors and the extrapolation useless. */
static int prepare(model *s) {
    memset(s->unknowns, 0, sizeof s->unknowns);
    s->factored = !s->ready;
    return s->ready ? 0 : factor_linear(s);
}

/* One iteration. It gives the size of each state, and its change. */
static int iterate(model *s, double *now, double *size, double *change) {
    double r[UNKNOWNS], before[3 * WIDTH];
    linear_residual(s, now, 0, r);
    if (!s->factored) linear_matrix(s);
    for (int i = 0; i < 3; i++) {
        double *jacobian = s->factored ? NULL : s->jacobian;
        if (jacobian) memset(jacobian, 0, sizeof s->jacobian);
        add_terms(s, now + i * WIDTH, now + i * WIDTH + INPUT, r + i * N, jacobian);
        if (jacobian) subtract_blocks(s, i, s->sensitivity[0][i], jacobian);
    }
    if (!s->factored && factor(s)) return 0;
    s->factored = 1;
    memcpy(before, now, sizeof before);
    correct(s, s->z, r, now);
    for (int k = 0; k < STATES; k++) {
        size[k] = s->peaks[k];
        change[k] = 0;
        for (int i = k; i < 3 * WIDTH; i += WIDTH) {
            if (fabs(now[i]) > size[k]) size[k] = fabs(now[i]);
            if (fabs(now[i] - before[i]) > change[k]) change[k] = fabs(now[i] - before[i]);
        }
    }
    return all_finite(3 * WIDTH, now);
}

/* Each value is measured against its own peak, so that the units do not matter. */
static double relative(const double *size, const double *change) {
    double error = 0;
    for (int k = 0; k < STATES; k++)
        if (change[k] > error * size[k]) error = change[k] / (size[k] + DBL_MIN);
    return error;
}

/* From an extrapolation of the last step, and with the old factors. */
static int simplified_newton(model *s, double *now, double *size) {
    double change[STATES], last = 0;
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++)
            add_scaled(N, EXTRAPOLATION[i][j], s->unknowns[j], now + i * WIDTH + STATES);
    integrate(s, s->z, now);
    for (int count = 0; count < SIMPLIFIED_ITERATIONS && iterate(s, now, size, change); count++) {
        const double error = relative(size, change);
        if (error <= TOLERANCE) return 1;
        if (count) {
            const double rate = error / last;
            if (rate > MAX_RATE) return 0;
            if (error * rate <= TOLERANCE * (1 - rate)) return 1;
            /* New factors cost about as much as four more iterations. */
            if (error * rate * rate * rate * rate > TOLERANCE) s->factored = 0;
        }
        last = error;
    }
    return 0;
}

/* Whether only rounding errors still move. If so, they no longer count in later steps. */
static int is_noise(double *size, const double *change) {
    for (int first = 0; first < STATES; first += N) {
        double largest = 0;
        for (int k = first; k < first + N; k++) largest = fmax(largest, size[k]);
        for (int k = first; k < first + N; k++) {
            if (change[k] > MAX_NOISE * size[k] && change[k] > TOLERANCE * largest) return 0;
            size[k] = fmax(size[k], NOISE_MARGIN * change[k] / TOLERANCE);
        }
    }
    return 1;
}

static double squared_residual(const model *s, const double *now) {
    double r[UNKNOWNS], sum = 0;
    linear_residual(s, now, 0, r);
    for (int i = 0; i < 3; i++)
        add_terms(s, now + i * WIDTH, now + i * WIDTH + INPUT, r + i * N, NULL);
    for (int k = 0; k < UNKNOWNS; k++) sum += pow(r[k] * s->row_scale[k], 2);
    return sum;
}

/* Halves the correction from `before` to `now` until it lowers the residual. */
static void backtrack(const model *s, const double *before, double *now) {
    const double bound = squared_residual(s, before);
    for (int count = 0; count < HALVINGS && !(squared_residual(s, now) < bound); count++)
        for (int k = 0; k < 3 * WIDTH; k++) now[k] = (before[k] + now[k]) / 2;
}

/* From the state itself, and with new factors in every iteration. */
static int full_newton(model *s, int damped, double *now, double *size) {
    double change[STATES], before[3 * WIDTH];
    for (int count = 0; count < FULL_ITERATIONS; count++) {
        s->factored = 0;
        memcpy(before, now, sizeof before);
        if (!iterate(s, now, size, change)) return 0;
        if (relative(size, change) <= TOLERANCE) return 1;
        if (damped) backtrack(s, before, now);
    }
    return is_noise(size, change);
}

static int advance(model *s, const double *u0, const double *u1, double *y) {
    double now[3 * WIDTH], size[STATES];
    int solved, status;
    begin(s, s->z, u0, u1, now);
    solved = simplified_newton(s, now, size);
    /* Without damping, the iterates can jump for ever between the flat ends of a table. */
    for (int damped = 0; damped < 2 && !solved; damped++) {
        begin(s, s->z, u0, u1, now);
        solved = full_newton(s, damped, now, size);
    }
    status = solved ? finish(s, now, y) : ${name}_not_converged;
    if (status) {
        s->factored = 0;
        return status;
    }
    memcpy(s->peaks, size, sizeof size);
    for (int i = 0; i < 3; i++) memcpy(s->unknowns[i], now + i * WIDTH + STATES, N * sizeof *now);
    return 0;
}
