/* A pivot is zero if it is within a few rounding errors of what was subtracted from it. */
static const double PIVOT_NOISE = 16 * DBL_EPSILON;

/* LU with partial pivoting, in place. Rows are scaled first, so that units choose no pivots. */
static int factor(model *s) {
    double(*lu)[UNKNOWNS] = s->lu;
    memset(s->row_scale, 0, sizeof s->row_scale);
    for (int j = 0; j < UNKNOWNS; j++)
        for (int i = 0; i < UNKNOWNS; i++)
            if (fabs(lu[j][i]) > s->row_scale[i]) s->row_scale[i] = fabs(lu[j][i]);
    for (int i = 0; i < UNKNOWNS; i++) {
        s->row_scale[i] = 1 / s->row_scale[i];
        s->rows[i] = i;
    }
    for (int j = 0; j < UNKNOWNS; j++)
        for (int i = 0; i < UNKNOWNS; i++) lu[j][i] *= s->row_scale[i];
    for (int k = 0; k < UNKNOWNS; k++) {
        int best = k, row;
        double cancelled = 0;
        for (int i = k + 1; i < UNKNOWNS; i++)
            if (fabs(lu[k][i]) > fabs(lu[k][best])) best = i;
        row = s->rows[best];
        s->rows[best] = s->rows[k];
        s->rows[k] = row;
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

static inline void solve(const model *s, const double *r, double *x) {
    for (int k = 0; k < UNKNOWNS; k++) x[k] = r[s->rows[k]] * s->row_scale[s->rows[k]];
    for (int k = 0; k < UNKNOWNS; k++)
        add_scaled(UNKNOWNS - k - 1, -x[k], s->lu[k] + k + 1, x + k + 1);
    for (int k = UNKNOWNS - 1; k >= 0; k--) {
        x[k] *= s->lu[k][k];
        add_scaled(k, -x[k], s->lu[k], x);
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
    for (int k = 0; k < EQUATION_TAPS; k++)
        for (int i = 0; i < 3; i++)
            subtract_blocks(s, i, s->coupling[k][i], s->matrices + TAPS[k].matrix);
}

static int factor_linear(model *s) {
    linear_matrix(s);
    return factor(s);
}

static double lagrange(int j, double t) {
    const double a = NODES[(j + 1) % 3], b = NODES[(j + 2) % 3];
    return (t - a) * (t - b) / ((NODES[j] - a) * (NODES[j] - b));
}

/* An output that is read at a jump takes the value before it, in spite of rounding in the times. */
static const double JUST_BEFORE_END = 1 - 1e-6;

/* A delay moves a step to [start, end], where this step is [0, 1]. Then w[i][j] is the weight of
 * that step's stage j in the delayed signal at stage i.
 *
 * The delayed signal has kinks where steps meet, and sampling it would cost three orders. So it is
 * projected onto parabolas, as in the discontinuous Galerkin method that Radau IIA is:
 * w[i][j] = integral of l_i(t) l_j((t - start) / (end - start)) over the overlap, divided by that
 * of l_i. Radau's quadrature gives it exactly. An output is not integrated, but sampled at 1. */
static void overlap(int is_output, double start, double end, double w[3][3]) {
    const double low = fmax(start, 0), width = fmin(end, 1) - low;
    memset(w, 0, 3 * sizeof *w);
    if (is_output && start < JUST_BEFORE_END && JUST_BEFORE_END <= end)
        for (int j = 0; j < 3; j++) w[2][j] = lagrange(j, fmin((1 - start) / (end - start), 1));
    for (int g = 0; g < 3 && !is_output && width > 0; g++) {
        const double t = low + width * NODES[g];
        double source[3];
        for (int j = 0; j < 3; j++) source[j] = lagrange(j, (t - start) / (end - start));
        for (int i = 0; i < 3; i++)
            add_scaled(3, width * RADAU[2][g] / RADAU[2][i] * lagrange(i, t), source, w[i]);
    }
}

/* Computes the weights for steps of h dt. */
static void set_weights(model *s, double h) {
    s->h = h;
    /* The stages of derivative k move with the unknowns as (h dt RADAU)^(ORDER - k). */
    memset(s->sensitivity, 0, sizeof s->sensitivity);
    for (int i = 0; i < 3; i++) s->sensitivity[ORDER][i][i] = 1;
    for (int k = ORDER; k > 0; k--) {
        double(*from)[3] = s->sensitivity[k], (*to)[3] = s->sensitivity[k - 1];
        for (int i = 0; i < 3; i++)
            for (int j = 0; j < 3; j++)
                for (int l = 0; l < 3; l++)
                    to[i][j] = fma(h * ${name}_dt * RADAU[i][l], from[l][j], to[i][j]);
    }
    /* A tap whose delay is shorter than the step also reads this step. */
    memset(s->coupling, 0, sizeof s->coupling);
    for (int k = 0; k < COUNT(TAPS); k++) {
        const tap *t = TAPS + k;
        overlap(k >= EQUATION_TAPS, t->delay / h, t->delay / h + 1, s->weights[k]);
        for (int i = 0; i < 3 && t->first < INPUT; i++)
            for (int j = 0; j < 3; j++)
                add_scaled(3, s->weights[k][i][j], s->sensitivity[t->first / N][j],
                           s->coupling[k][i]);
    }
}

/* y += the sum of three signals, `stride` apart, with the weights w. */
static inline void mix(const tap *t, const double *w, const double *x, int stride, double *y) {
    const double a = w[0], b = w[1], c = w[2];
    for (int k = 0; k < COLUMNS && k < (t->first < INPUT ? N : M); k++)
        y[k] += a * x[k] + b * x[stride + k] + c * x[2 * stride + k];
}

/* sum += the tap's matrix times x. The branch lets the compiler know the sizes. */
static inline void apply(const model *s, const tap *t, int rows, const double *x, double *sum) {
    if (t->first < INPUT) add_product(rows, N, s->matrices + t->matrix, x, sum);
    else add_product(rows, M, s->matrices + t->matrix, x, sum);
}

/* Adds what tap k reads of this step. */
static inline void add_tap(const model *s, int k, int stage, const double *now, int rows,
                           double *sum) {
    const tap *t = TAPS + k;
    if (!t->delay) {
        apply(s, t, rows, now + stage * WIDTH + t->first, sum);
    } else if (HAS_DELAYS && t->delay < s->h) {
        double signal[COLUMNS] = {0};
        mix(t, s->weights[k][stage], now + t->first, WIDTH, signal);
        apply(s, t, rows, signal, sum);
    }
}

/* B u - K(d/dt) x at the three stages. Right after `begin`, the unknowns add nothing. */
static inline void linear_residual(const model *s, const double *now, int just_begun, double *r) {
    for (int i = 0; i < 3; i++) {
        double sum[N];
        memcpy(sum, s->recalled + i * N, sizeof sum);
        for (int k = 0; k < EQUATION_TAPS; k++)
            if (!just_begun || TAPS[k].first != STATES) add_tap(s, k, i, now, N, sum);
        memcpy(r + i * N, sum, sizeof sum);
    }
}

static void read_output(const model *s, const double *now, double *y) {
    memcpy(y, s->recalled + UNKNOWNS, Q * sizeof *y);
    for (int k = EQUATION_TAPS; k < COUNT(TAPS); k++) add_tap(s, k, 2, now, Q, y);
}

/* Fills in the lower derivatives from the highest, and from their values z before the step. */
static inline void integrate(const model *s, const double *z, double *now) {
    double w[3][3];
    memcpy(w, s->sensitivity[ORDER - 1], sizeof w);
    for (int k = STATES - 1; k >= 0; k--) {
        const double *slope = now + k + N, a = slope[0], b = slope[WIDTH], c = slope[2 * WIDTH];
        for (int i = 0; i < 3; i++)
            now[i * WIDTH + k] = z[k] + (w[i][0] * a + w[i][1] * b + w[i][2] * c);
    }
}

/* The signals in which every unknown is zero. */
static void begin(const model *s, const double *z, const double *u0, const double *u1,
                  double *now) {
    for (int i = 0; i < 3; i++) {
        memset(now + i * WIDTH + STATES, 0, N * sizeof *now);
        for (int k = 0; k < M; k++)
            now[i * WIDTH + INPUT + k] = (1 - NODES[i]) * u0[k] + NODES[i] * u1[k];
    }
    integrate(s, z, now);
}

/* Moves the signals to where the factored matrix expects the residual r to vanish. */
static void correct(const model *s, const double *z, const double *r, double *now) {
    double x[UNKNOWNS];
    solve(s, r, x);
    for (int i = 0; i < 3; i++) add_scaled(N, 1, x + i * N, now + i * WIDTH + STATES);
    integrate(s, z, now);
}
