/* A term in coordinates of its own: T^T g(T x). */
double own[N] = {0}, force[N] = {0}, slopes[N * N] = {0};
double *const wanted = jacobian ? slopes : 0;
add_product(N, N, $map, x, own);
{
    const double *const x = own;
    double *const f = force, *const jacobian = wanted;
$term
}
add_product(N, N, $transposed, force, f);
for (int j = 0; j < N && jacobian; j++) {
    double column[N] = {0};
    add_product(N, N, slopes, $map + j * N, column);
    add_product(N, N, $transposed, column, jacobian + j * N);
}
