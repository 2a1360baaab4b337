enum { TOTAL = $count, DEGREE = $arguments };
for (int h = 0; h < TOTAL; h++) {
    const double *rows = $factors + h * DEGREE * N, *column = $left + h * N;
    double images[DEGREE] = {0}, gradient[N] = {0}, product = weight;
    for (int k = 0; k < DEGREE; k++) {
        for (int j = 0; j < N; j++) images[k] += rows[k * N + j] * x[j];
        product *= images[k];
    }
    add_scaled(N, product, column, f);
    if (!jacobian) continue;
    for (int k = 0; k < DEGREE; k++) {
        double others = weight;
        for (int j = 0; j < DEGREE; j++) others *= j == k ? 1 : images[j];
        add_scaled(N, others, rows + k * N, gradient);
    }
    for (int j = 0; j < N; j++)
        if (gradient[j] != 0) add_scaled(N, gradient[j], column, jacobian + j * N);
}
