/* A batch of products stays in the cache, and bounds the stack. */
enum { TOTAL = $count, DEGREE = $degree, BATCH = 64 };
double sum[N] = {0}, products[BATCH];
for (int first = 0; first < TOTAL; first += BATCH) {
    const int count = TOTAL - first < BATCH ? TOTAL - first : BATCH;
    for (int c = 0; c < count; c++) {
        products[c] = 1;
        for (int k = 0; k < DEGREE; k++) products[c] *= x[$indices[(first + c) * DEGREE + k]];
    }
    add_product(N, count, $tensor + first * N, products, sum);
}
add_scaled(N, weight, sum, f);
for (int c = 0; c < TOTAL && jacobian; c++) {
    const int *index = $indices + c * DEGREE;
    for (int k = 0; k < DEGREE; k++) {
        double others = weight;
        for (int j = 0; j < DEGREE; j++) others *= j == k ? 1 : x[index[j]];
        add_scaled(N, others, $tensor + c * N, jacobian + index[k] * N);
    }
}
