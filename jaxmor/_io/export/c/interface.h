/* A fixed-step simulator written by jaxmor: the three-stage Radau IIA method, L-stable, order 5.
 * C99. It allocates nothing, has no global state, and needs only libm. */
#ifndef JAXMOR_${name}_H
#define JAXMOR_${name}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${name}_dt $dt

enum { ${name}_inputs = $inputs, ${name}_outputs = $outputs, ${name}_parameters = $parameters };
enum { ${name}_states = $states };

/* The names in UTF-8. Each list ends with NULL. */
extern const char *const ${name}_input_names[];
extern const char *const ${name}_output_names[];
extern const char *const ${name}_parameter_names[];
$labels
/* What the functions return in place of 0. A positive value is a failure. */
enum {
    ${name}_outside_range = -1, /* the step was taken, but the model was not reduced for u or p */
    ${name}_bad_parameters = 1, /* p is missing, or a coefficient is NaN or Inf at p */
    ${name}_singular = 2,       /* the equations do not determine the state */
    ${name}_not_converged = 3,  /* Newton's method failed: export with a smaller dt */
    ${name}_not_finite = 4,     /* an input or the solution is NaN or Inf */
    ${name}_not_ready = 5       /* the last init failed */
};

/* About $kilobytes kB; keep a large one off the stack. The fields are private. A copy is a
 * snapshot that can be stepped on its own. */
typedef struct ${name}_state {
$fields
} ${name}_state;

/* Starts $start, with the parameters p. $null */
int ${name}_init(${name}_state *s, const double *p);

/* Takes the parameters p for the steps that follow, and keeps the state. New values cost a
 * factorization. After a failure, the old ones still hold. */
int ${name}_set_parameters(${name}_state *s, const double *p);

/* Replaces the state x and, in a second-order model, its velocity v. NULL stands for zeros.
 * The past that the delays read stays as it is. */
int ${name}_set_state(${name}_state *s, const double *x, const double *v);

/* Advances by dt, with the input joined linearly from u0 to u1, and writes the new output to y.
 * After a failure, y and the simulated state are as they were. */
int ${name}_step(${name}_state *s, const double *u0, const double *u1, double *y);

/* The output before the first step, without terms in the highest derivative or with a delay. */
void ${name}_output(const ${name}_state *s, const double *u, double *y);

/* y = D u: the same for a start at rest. */
void ${name}_feedthrough(const ${name}_state *s, const double *u, double *y);

#ifdef __cplusplus
}
#endif

#endif
