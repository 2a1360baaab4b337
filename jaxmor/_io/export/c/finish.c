/* Ends a step, unless its result is not finite. */
static int finish(model *s, const double *now, double *y) {
    double output[Q];
    read_output(s, now, output);
    if (!all_finite(3 * WIDTH, now) || !all_finite(Q, output)) return ${name}_not_finite;
    memcpy(y, output, sizeof output);
    memcpy(s->z, now + 2 * WIDTH, sizeof s->z);
    for (int i = 0; i < 3; i++)
        memcpy(s->past[s->cursor] + i * DELAYED, now + i * WIDTH + DELAYED_FROM,
               DELAYED * sizeof *now);
    s->cursor = (s->cursor + 1) % LAGS;
    return 0;
}
