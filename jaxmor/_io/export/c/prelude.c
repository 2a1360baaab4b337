#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* A step has three stages. The signal of a stage is x, its first ORDER derivatives, and u.
 * The unknowns are the highest derivatives, and the lower ones are the first-order states. */
enum {
    N = $states,
    M = $inputs,
    Q = $outputs,
    ORDER = $order,
    STATES = ORDER * N,
    INPUT = STATES + N,
    WIDTH = INPUT + M,
    UNKNOWNS = 3 * N,
    COLUMNS = N > M ? N : M, /* The most that a tap reads. */
    EQUATION_TAPS = $equation_taps, /* The other taps give the output. */
    HAS_DELAYS = $has_delays,
    LAGS = $lags, /* Of so many past steps, a part of each signal is kept for the delays. */
    DELAYED_FROM = $delayed_from,
    DELAYED = $delayed
};

typedef ${name}_state model;

/* A matrix times the N or M entries of the signal from `first` on, as they were `delay` dt ago. */
typedef struct {
    int first, matrix;
    double delay;
} tap;

#define COUNT(array) ((int)(sizeof(array) / sizeof(*(array))))

static int all_finite(int count, const double *x) {
    for (int i = 0; i < count; i++)
        if (!isfinite(x[i])) return 0;
    return 1;
}

static inline void add_scaled(int count, double factor, const double *x, double *y) {
    for (int i = 0; i < count; i++) y[i] += factor * x[i];
}

/* y += A x. Every matrix is stored by columns. */
static inline void add_product(int rows, int columns, const double *A, const double *x, double *y) {
    const int whole = columns - columns % 4;
    for (int j = 0; j < whole; j += 4) {
        const double *a = A + j * rows, *b = a + rows, *c = b + rows, *d = c + rows;
        const double xa = x[j], xb = x[j + 1], xc = x[j + 2], xd = x[j + 3];
        for (int i = 0; i < rows; i++) y[i] += (a[i] * xa + b[i] * xb) + (c[i] * xc + d[i] * xd);
    }
    for (int j = whole; j < columns; j++) add_scaled(rows, x[j], A + j * rows, y);
}
