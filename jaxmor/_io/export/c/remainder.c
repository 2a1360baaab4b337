(void)x;
{
    $value
}
for (int j = 0; jacobian && j < N; j++) {
    double direction[N] = {0}, *column = jacobian + j * N;
    direction[j] = 1;
    (void)direction;
    $slope
}
