/* The past steps are a ring of records, each of the step's start time and of a part of its three
 * signals. Times are in units of dt, so that they are exact while the step is dt. */
static inline double *record(model *s, int lag) {
    const int slot = s->cursor - lag + (lag > s->cursor ? LAGS + s->extra : 0);
    /* An FMU puts `extra` records behind the end of the struct. */
    return (double *)((char *)s + offsetof(model, past) + slot * sizeof s->past[0]);
}

/* When the step `lag` steps ago began, from now, as a delayed tap sees it. */
static inline double arrival(model *s, const tap *t, int lag) {
    return (lag ? *record(s, lag) - s->time : 0) + t->delay;
}

/* What tap k reads of the past steps, from the stage `from` on. */
static inline void recall_tap(model *s, int k, int from, int rows, double *sums) {
    const tap *t = TAPS + k;
    double signals[3][COLUMNS] = {{0}}, end = arrival(s, t, s->lags[k]);
    for (int lag = s->lags[k]; lag > 0 && end < s->h; lag--) {
        const double *x = record(s, lag) + 1 + (t->first - DELAYED_FROM), start = end;
        /* Equal steps meet the same two overlaps again and again. */
        const int which = lag != s->lags[k];
        double *cached = s->overlaps[k][which], (*w)[3] = s->overlap_weights[k][which];
        end = arrival(s, t, lag - 1);
        if (cached[0] != start || cached[1] != end || cached[2] != s->h) {
            cached[0] = start, cached[1] = end, cached[2] = s->h;
            overlap(k >= EQUATION_TAPS, start / s->h, end / s->h, w);
        }
        for (int i = from; i < 3; i++) mix(t, w[i], x, DELAYED, signals[i]);
    }
    for (int i = from; i < 3; i++) apply(s, t, rows, signals[i], sums + (i - from) * rows);
}

/* The share of the past in the equations and the output of the next step. */
static void recall(model *s) {
    double sums[UNKNOWNS + Q] = {0};
    for (int k = 0; k < EQUATION_TAPS; k++)
        if (TAPS[k].delay) recall_tap(s, k, 0, N, sums);
    for (int k = EQUATION_TAPS; k < COUNT(TAPS); k++)
        if (TAPS[k].delay) recall_tap(s, k, 2, Q, sums + UNKNOWNS);
    memcpy(s->recalled, sums, sizeof sums);
}

static void remember(model *s, const double *now) {
    double *newest = record(s, 0);
    newest[0] = s->time;
    for (int i = 0; i < 3; i++)
        memcpy(newest + 1 + i * DELAYED, now + i * WIDTH + DELAYED_FROM, DELAYED * sizeof *now);
    if (++s->cursor == LAGS + s->extra) s->cursor = 0;
    s->time += s->h;
    s->oldest = 0;
    for (int k = 0; k < COUNT(TAPS); k++) {
        int lag = s->lags[k] + 1;
        if (!TAPS[k].delay) continue;
        while (arrival(s, TAPS + k, lag - 1) <= 0) lag--;
        s->lags[k] = lag;
        if (lag > s->oldest) s->oldest = lag;
    }
}

/* Ends a step, unless its result is not finite. */
static int finish(model *s, const double *now, double *y) {
    double output[Q];
    read_output(s, now, output);
    /* The new state sums the unknowns of all stages, so it is finite only if they are. */
    if (!all_finite(STATES, now + 2 * WIDTH) || !all_finite(Q, output))
        return ${name}_not_finite;
    memcpy(y, output, sizeof output);
    memcpy(s->z, now + 2 * WIDTH, sizeof s->z);
    if (HAS_DELAYS) remember(s, now);
    return 0;
}
