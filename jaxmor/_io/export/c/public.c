int ${name}_init(${name}_state *s, const double *p) {
    int status;
    memset(s, 0, sizeof *s);
    if (!p) p = $defaults;
    if (!p && $parameters) return ${name}_bad_parameters;
    if (!all_finite($parameters, p)) return ${name}_bad_parameters;
    assemble(s, p);
    if (!all_finite(COUNT(s->coefficients), s->coefficients) ||
        !all_finite(COUNT(s->matrices), s->matrices))
        return ${name}_bad_parameters;
    set_weights(s, 1);
    status = prepare(s);
    s->ready = !status;
    return status;
}

int ${name}_step(${name}_state *s, const double *u0, const double *u1, double *y) {
    if (!s->ready) return ${name}_not_ready;
    if (!all_finite(M, u0) || !all_finite(M, u1)) return ${name}_not_finite;
    if (HAS_DELAYS) recall(s);
    return advance(s, u0, u1, y);
}

void ${name}_feedthrough(const ${name}_state *s, const double *u, double *y) {
    double sum[Q] = {0};
    for (const tap *t = TAPS + EQUATION_TAPS; t < TAPS + COUNT(TAPS); t++)
        if (t->matrix == $feedthrough) add_product(Q, M, s->matrices + t->matrix, u, sum);
    memcpy(y, sum, sizeof sum);
}
