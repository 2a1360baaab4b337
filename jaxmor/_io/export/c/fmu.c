/* The FMI 2.0 co-simulation interface to model.c, written by jaxmor. */
#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

/* FMI 2.0, section 2.1.1: the functions have the model's name as a prefix, except in a shared
 * library. For one, define FMI2_OVERRIDE_FUNCTION_PREFIX. CMake, which `fmpy compile` runs, marks
 * one with ${name}_EXPORTS. */
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX) && \
    !defined(${name}_EXPORTS)
#define FMI2_FUNCTION_PREFIX ${name}_
#endif

#include "fmi2Functions.h"
#include "model.h"

/* FMPy's copy of the header ignores the prefix. */
#ifdef FMI2_FUNCTION_PREFIX
#undef fmi2FullName
#define PASTE(a, b) a##b
#define EXPAND_AND_PASTE(a, b) PASTE(a, b)
#define fmi2FullName(name) EXPAND_AND_PASTE(FMI2_FUNCTION_PREFIX, name)
#endif

int ${name}_rescale(${name}_state *s, double h);

/* The value references count through the inputs, the outputs, the parameters, and the state and
 * the velocity to start from. */
enum {
    OUTPUTS = ${name}_inputs,
    PARAMETERS = OUTPUTS + ${name}_outputs,
    STATE = PARAMETERS + ${name}_parameters,
    VELOCITY = STATE + ${name}_states,
    VARIABLES = $variables
};

static const double START[VARIABLES] = $start;
/* What the model was reduced for. */
static const struct {
    double lower, upper;
    const char *warning;
} RANGES[STATE] = $ranges;
static const char *const FAILURES[] = {
    "",
    "A parameter, or a coefficient that depends on it, is NaN or Inf.",
    "The equations are singular at these parameters.",
    "Newton's method did not converge. Export the model with a smaller dt.",
    "An input or the solution is NaN or Inf.",
    "The model is not initialized."};

/* A host finds its step as a difference of times. So it is off by a few rounding errors of the
 * time, and by those of a step that it read from text. */
static const double TIME_ROUNDING = 1e-15, STEP_ROUNDING = 1e-9;
/* In units of dt. With a singular mass matrix, the equations of a step become singular as it
 * shrinks. So a step joins the next one if it is negligible, or if it is short and fails. */
static const double NEGLIGIBLE_STEP = 1e-12, SHORT_STEP = 1e-3;
/* Further steps could not be counted in a double. */
static const double MAX_STEPS = 1e15;

typedef struct {
    double values[VARIABLES], slopes[${name}_inputs], time, last_span, postponed;
    int slope_is_new[${name}_inputs], has_warned[STATE], prepared, running;
    ${name}_state model; /* The last field, since its history can grow. */
} snapshot;

typedef struct {
    snapshot *now;
    fmi2CallbackFunctions host;
    char *label;
} unit;

static fmi2Status fail(fmi2Component c, const char *message) {
    const unit *u = (const unit *)c;
    if (u->host.logger)
        u->host.logger(u->host.componentEnvironment, u->label, fmi2Error, "logStatusError", message);
    return fmi2Error;
}

static snapshot *current(fmi2Component c) { return ((unit *)c)->now; }

static size_t size_of(const snapshot *s) {
    return sizeof *s + s->model.extra * sizeof s->model.past[0];
}

/* Makes *target a copy of source, with `spare` bytes behind it. */
static fmi2Status copy(fmi2Component c, snapshot **target, const snapshot *source, size_t spare) {
    const fmi2CallbackFunctions *host = &((unit *)c)->host;
    const size_t size = size_of(source);
    snapshot *s = *target;
    if (!s || size_of(s) < size + spare) s = (snapshot *)host->allocateMemory(1, size + spare);
    if (!s) return fail(c, "Out of memory.");
    memcpy(s, source, size);
    if (*target && *target != s) host->freeMemory(*target);
    *target = s;
    return fmi2OK;
}

/* Short steps need more records to span a delay. A ring that is repeated once is the same ring. */
static fmi2Status make_room(fmi2Component c) {
    const ${name}_state *m = &current(c)->model;
    const int records = (int)(sizeof m->past / sizeof m->past[0]) + m->extra;
    const size_t bytes = records * sizeof m->past[0];
    char *ring;
    if (m->oldest < records) return fmi2OK;
    if (records > INT_MAX / 2) return fail(c, "The steps are too short for the delays.");
    if (copy(c, &((unit *)c)->now, current(c), bytes)) return fmi2Error;
    ring = (char *)current(c) + offsetof(snapshot, model) + offsetof(${name}_state, past);
    memcpy(ring + bytes, ring, bytes);
    current(c)->model.extra += records;
    return fmi2OK;
}

/* Brings the model and its outputs up to date with the parameters and inputs, before the run. */
static fmi2Status initialize(fmi2Component c) {
    snapshot *s = current(c);
    const double *velocity = VELOCITY < VARIABLES ? s->values + VELOCITY : NULL;
    const int status = s->prepared ? 0 : ${name}_init(&s->model, s->values + PARAMETERS);
    if (status) return fail(c, FAILURES[status]);
    s->prepared = 1;
    if (${name}_set_state(&s->model, s->values + STATE, velocity))
        return fail(c, "The state to start from is NaN or Inf.");
    ${name}_output(&s->model, s->values, s->values + OUTPUTS);
    return fmi2OK;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c) {
    memset(current(c), 0, sizeof(snapshot));
    memcpy(current(c)->values, START, sizeof START);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String label, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible,
                              fmi2Boolean logging) {
    unit *u;
    (void)resources, (void)visible, (void)logging;
    if (!label || !host || !host->allocateMemory || !host->freeMemory) return NULL;
    u = (unit *)host->allocateMemory(1, sizeof(unit) + strlen(label) + 1);
    if (!u) return NULL;
    memcpy(&u->host, host, sizeof *host);
    u->label = strcpy((char *)(u + 1), label);
    if (type != fmi2CoSimulation || !guid || strcmp(guid, "$guid")) {
        fail(u, "This is a co-simulation unit with the GUID $guid.");
    } else if (!(u->now = (snapshot *)host->allocateMemory(1, sizeof(snapshot)))) {
        fail(u, "Out of memory.");
    } else {
        fmi2Reset(u);
        return u;
    }
    host->freeMemory(u);
    return NULL;
}

void fmi2FreeInstance(fmi2Component c) {
    if (!c) return;
    ((unit *)c)->host.freeMemory(current(c));
    ((unit *)c)->host.freeMemory(c);
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    current(c)->time = start;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    const fmi2Status status = initialize(c);
    current(c)->running = status == fmi2OK;
    return status;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference which[], size_t count,
                       fmi2Real values[]) {
    for (size_t i = 0; i < count; i++) {
        if (which[i] >= VARIABLES) return fail(c, "There is no such variable.");
        if (which[i] >= OUTPUTS && which[i] < PARAMETERS && !current(c)->running && initialize(c))
            return fmi2Error;
        values[i] = current(c)->values[which[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference which[], size_t count,
                       const fmi2Real values[]) {
    snapshot *s = current(c);
    for (size_t i = 0; i < count; i++) {
        if (which[i] < OUTPUTS) {
            /* A new value is held, unless it comes with a slope, in either order. */
            if (!s->slope_is_new[which[i]]) s->slopes[which[i]] = 0;
        } else if (which[i] >= PARAMETERS && which[i] < STATE) {
            s->prepared = 0;
        } else if (which[i] < STATE || which[i] >= VARIABLES || s->running) {
            return fail(c, "Only inputs and parameters can be set, and the state to start from "
                           "until initialization ends.");
        }
        s->values[which[i]] = values[i];
    }
    return fmi2OK;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference which[],
                                       size_t count, const fmi2Integer orders[],
                                       const fmi2Real values[]) {
    for (size_t i = 0; i < count; i++) {
        if (which[i] >= OUTPUTS || orders[i] != 1)
            return fail(c, "Only the first derivatives of inputs can be set.");
        current(c)->slopes[which[i]] = values[i];
        current(c)->slope_is_new[which[i]] = 1;
    }
    return fmi2OK;
}

static void inputs_after(const snapshot *s, double elapsed, double *u) {
    for (int i = 0; i < ${name}_inputs; i++) u[i] = s->values[i] + elapsed * s->slopes[i];
}

/* Covers `length` with the fewest equal steps that are no longer than dt. */
static fmi2Status cover(fmi2Component c, double length, double rounding) {
    snapshot *s = current(c);
    const double steps = ceil((length - rounding) / ${name}_dt), late = s->postponed;
    double h = length / steps / ${name}_dt, from[${name}_inputs], to[${name}_inputs];
    int status = 0;
    /* A new step size needs new factors, which rounding must not cause. */
    if (fabs(length - steps * ${name}_dt) <= rounding) h = 1;
    else if (fabs(length - steps * s->model.h * ${name}_dt) <= rounding) h = s->model.h;
    if (h != s->model.h) status = ${name}_rescale(&s->model, h);
    inputs_after(s, -late, to);
    for (double done = 1; done <= steps && !status; done++) {
        if (s->model.oldest && make_room(c)) return fmi2Error;
        s = current(c);
        memcpy(from, to, sizeof to);
        inputs_after(s, done * h * ${name}_dt - late, to);
        status = ${name}_step(&s->model, from, to, s->values + OUTPUTS);
        if (status == ${name}_outside_range) status = 0; /* The log names the variable. */
    }
    if (status && (status == ${name}_not_finite || length >= SHORT_STEP * ${name}_dt))
        return fail(c, FAILURES[status]);
    s->postponed = status ? length : 0;
    return fmi2OK;
}

/* Logs each variable that leaves its range, once in a run. */
static int warn_of_ranges(fmi2Component c) {
    const unit *u = (const unit *)c;
    snapshot *s = current(c);
    int warned = 0;
    for (int i = 0; i < STATE; i++) {
        const int outside = s->values[i] < RANGES[i].lower || s->values[i] > RANGES[i].upper;
        if (!outside || s->has_warned[i]) continue;
        s->has_warned[i] = warned = 1;
        if (u->host.logger)
            u->host.logger(u->host.componentEnvironment, u->label, fmi2Warning, "logStatusWarning",
                           RANGES[i].warning);
    }
    return warned;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real span, fmi2Boolean no_return) {
    snapshot *s = current(c);
    const double length = s->postponed + span, longer = span > s->last_span ? span : s->last_span;
    const double rounding = STEP_ROUNDING * span + TIME_ROUNDING * fabs(time);
    const double negligible = rounding + NEGLIGIBLE_STEP * ${name}_dt;
    int status, warned;
    (void)no_return;
    if (!s->running) return fail(c, FAILURES[${name}_not_ready]);
    if (!(span >= 0 && span <= MAX_STEPS * ${name}_dt))
        return fail(c, "The communication step must be finite, and not negative.");
    if (!(fabs(time - s->time) <= (longer < ${name}_dt ? longer : ${name}_dt) / 2 + negligible))
        return fail(c, "A step must start where the last one ended.");
    status = s->prepared ? 0 : ${name}_set_parameters(&s->model, s->values + PARAMETERS);
    if (status) return fail(c, FAILURES[status]);
    s->prepared = 1;
    warned = span > 0 && warn_of_ranges(c);
    if (length <= negligible) s->postponed = length;
    else if (cover(c, length, rounding)) return fmi2Error;
    s = current(c);
    inputs_after(s, span, s->values);
    memset(s->slope_is_new, 0, sizeof s->slope_is_new);
    s->time = time + span;
    s->last_span = span;
    return (span > 0 && warn_of_ranges(c)) || warned ? fmi2Warning : fmi2OK;
}

/* A saved state points to a snapshot's address, so it stays valid when the snapshot grows. */
fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved) {
    if (!*saved) {
        *saved = ((unit *)c)->host.allocateMemory(1, sizeof(snapshot *));
        if (!*saved) return fail(c, "Out of memory.");
        *(snapshot **)*saved = NULL;
    }
    return copy(c, (snapshot **)*saved, current(c), 0);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved) {
    if (!saved || !*(snapshot **)saved) return fail(c, "There is no state to restore.");
    return copy(c, &((unit *)c)->now, *(snapshot **)saved, 0);
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved) {
    if (!saved || !*saved) return fmi2OK;
    ((unit *)c)->host.freeMemory(*(snapshot **)*saved);
    ((unit *)c)->host.freeMemory(*saved);
    *saved = NULL;
    return fmi2OK;
}

/* The rest of the interface has nothing to do, or is not offered. */
#define IDLE(function) \
    fmi2Status function(fmi2Component c) { \
        (void)c; \
        return fmi2OK; \
    }
#define NO_VARIABLES(function, type) \
    fmi2Status function(fmi2Component c, const fmi2ValueReference which[], size_t count, \
                        type values[]) { \
        (void)which, (void)values; \
        return count ? fail(c, "All variables are of the type Real.") : fmi2OK; \
    }
#define NO_STATUS(function, type) \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) { \
        (void)c, (void)kind, (void)value; \
        return fmi2Discard; \
    }
#define NOT_OFFERED(function, parameters, unused) \
    fmi2Status function parameters { \
        unused; \
        return fail(c, #function " is not supported."); \
    }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[]) {
    (void)c, (void)on, (void)count, (void)categories;
    return fmi2OK;
}

IDLE(fmi2EnterInitializationMode)
IDLE(fmi2Terminate)
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
NOT_OFFERED(fmi2CancelStep, (fmi2Component c), (void)c)
NOT_OFFERED(fmi2SerializedFMUstateSize, (fmi2Component c, fmi2FMUstate s, size_t *n),
            ((void)s, (void)n))
NOT_OFFERED(fmi2SerializeFMUstate, (fmi2Component c, fmi2FMUstate s, fmi2Byte b[], size_t n),
            ((void)s, (void)b, (void)n))
NOT_OFFERED(fmi2DeSerializeFMUstate,
            (fmi2Component c, const fmi2Byte b[], size_t n, fmi2FMUstate *s),
            ((void)b, (void)n, (void)s))
NOT_OFFERED(fmi2GetRealOutputDerivatives,
            (fmi2Component c, const fmi2ValueReference y[], size_t n, const fmi2Integer k[],
             fmi2Real v[]),
            ((void)y, (void)n, (void)k, (void)v))
NOT_OFFERED(fmi2GetDirectionalDerivative,
            (fmi2Component c, const fmi2ValueReference y[], size_t q, const fmi2ValueReference x[],
             size_t n, const fmi2Real dx[], fmi2Real dy[]),
            ((void)y, (void)q, (void)x, (void)n, (void)dx, (void)dy))
