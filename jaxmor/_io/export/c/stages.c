/* A pivot is zero if it is within a few rounding errors of what was subtracted from it. */
static const double PIVOT_NOISE = 16 * DBL_EPSILON;

/* LU with partial pivoting, in place. Rows are scaled first, so that units choose no pivots. */
static int factor(model *s) {
    double(*lu)[UNKNOWNS] = s->lu;
    memset(s->row_scale, 0, sizeof s->row_scale);
    for (int j = 0; j < UNKNOWNS; j++)
        for (int i = 0; i < UNKNOWNS; i++)
            if (fabs(lu[j][i]) > s->row_scale[i]) s->row_scale[i] = fabs(lu[j][i]);
    for (int i = 0; i < UNKNOWNS; i++) s->row_scale[i] = 1 / s->row_scale[i];
    for (int j = 0; j < UNKNOWNS; j++)
        for (int i = 0; i < UNKNOWNS; i++) lu[j][i] *= s->row_scale[i];
    for (int k = 0; k < UNKNOWNS; k++) {
        int best = k;
        double cancelled = 0;
        for (int i = k + 1; i < UNKNOWNS; i++)
            if (fabs(lu[k][i]) > fabs(lu[k][best])) best = i;
        s->pivots[k] = best;
        for (int j = 0; j < UNKNOWNS; j++) {
            const double entry = lu[j][best];
            lu[j][best] = lu[j][k];
            lu[j][k] = entry;
        }
        for (int j = 0; j < k; j++) cancelled += fabs(lu[j][k] * lu[k][j]);
        if (!(fabs(lu[k][k]) > PIVOT_NOISE * cancelled)) return ${name}_singular;
        lu[k][k] = 1 / lu[k][k];
        for (int i = k + 1; i < UNKNOWNS; i++) lu[k][i] *= lu[k][k];
        for (int j = k + 1; j < UNKNOWNS; j++)
            add_scaled(UNKNOWNS - k - 1, -lu[j][k], lu[k] + k + 1, lu[j] + k + 1);
    }
    return 0;
}

static void solve(const model *s, double *r) {
    for (int k = 0; k < UNKNOWNS; k++) r[k] *= s->row_scale[k];
    for (int k = 0; k < UNKNOWNS; k++) {
        const double entry = r[s->pivots[k]];
        r[s->pivots[k]] = r[k];
        r[k] = entry;
    }
    for (int k = 0; k < UNKNOWNS; k++)
        add_scaled(UNKNOWNS - k - 1, -r[k], s->lu[k] + k + 1, r + k + 1);
    for (int k = UNKNOWNS - 1; k >= 0; k--) {
        r[k] *= s->lu[k][k];
        add_scaled(k, -r[k], s->lu[k], r);
    }
}

/* Subtracts an N x N matrix from the blocks of a stage's rows, with a weight for each block. */
static void subtract_blocks(model *s, int stage, const double *weights, const double *matrix) {
    for (int j = 0; j < 3; j++)
        for (int k = 0; k < N && weights[j] != 0; k++)
            add_scaled(N, -weights[j], matrix + k * N, s->lu[j * N + k] + stage * N);
}

/* Puts minus the derivative of the linear part by the unknowns into s->lu. */
static void linear_matrix(model *s) {
    memset(s->lu, 0, sizeof s->lu);
    for (const tap *t = EQUATION; t < EQUATION + COUNT(EQUATION); t++)
        for (int i = 0; i < 3; i++) subtract_blocks(s, i, t->coupling[i], s->matrices + t->matrix);
}

static inline void add_tap(const model *s, const tap *t, int stage, const double *now, int rows,
                           double *sum) {
    const double *w = t->weights[stage], *x = now + t->first;
    int stride = WIDTH;
    if (t->lag) {
        x = s->past[(s->cursor + LAGS - t->lag) % LAGS] + (t->first - DELAYED_FROM);
        stride = DELAYED;
    }
    for (int k = 0; k < t->columns; k++) {
        const double mean = w[0] * x[k] + w[1] * x[stride + k] + w[2] * x[2 * stride + k];
        add_scaled(rows, mean, s->matrices + t->matrix + k * rows, sum);
    }
}

/* B u - K(d/dt) x at the three stages. */
static void linear_residual(const model *s, const double *now, double *r) {
    for (int i = 0; i < 3; i++) {
        double sum[N] = {0};
        for (int k = 0; k < COUNT(EQUATION); k++) add_tap(s, EQUATION + k, i, now, N, sum);
        memcpy(r + i * N, sum, sizeof sum);
    }
}

static void read_output(const model *s, const double *now, double *y) {
    memset(y, 0, Q * sizeof *y);
    for (int k = 0; k < COUNT(OUTPUT); k++) add_tap(s, OUTPUT + k, 2, now, Q, y);
}

/* Fills in the lower derivatives from the highest, and from their values z before the step. */
static void integrate(const double *z, double *now) {
    for (int k = STATES - 1; k >= 0; k--) {
        const double *slope = now + k + N, a = slope[0], b = slope[WIDTH], c = slope[2 * WIDTH];
        for (int i = 0; i < 3; i++)
            now[i * WIDTH + k] = z[k] + (RADAU[i][0] * a + RADAU[i][1] * b + RADAU[i][2] * c);
    }
}

/* The signals in which every unknown is zero. */
static void begin(const double *z, const double *u0, const double *u1, double *now) {
    for (int i = 0; i < 3; i++) {
        memset(now + i * WIDTH + STATES, 0, N * sizeof *now);
        for (int k = 0; k < M; k++)
            now[i * WIDTH + INPUT + k] = (1 - NODES[i]) * u0[k] + NODES[i] * u1[k];
    }
    integrate(z, now);
}

/* Moves the signals to where the factored matrix expects the residual r to vanish. */
static void correct(const model *s, const double *z, double *r, double *now) {
    solve(s, r);
    for (int i = 0; i < 3; i++) add_scaled(N, 1, r + i * N, now + i * WIDTH + STATES);
    integrate(z, now);
}
