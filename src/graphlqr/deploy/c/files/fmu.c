/* The network as a co-simulation unit of FMI 2.0.
 *
 * It takes a sample at the start of the first communication step that reaches each multiple of its
 * period, and holds its outputs in between. Real variables are numbered in the order of the arrays
 * in real_at, and integer ones as each node's mode, then each one's source, then each one's faults. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmu.h"
#include "network.h"

#if defined _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

/* What the standard's headers would declare. */
typedef enum { OK, WARNING, DISCARD, FAILED } status;
typedef unsigned int reference;
typedef struct {
    void (*logger)(void *environment, const char *name, status kind, const char *category, const char *text, ...);
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *memory);
    void (*step_finished)(void *environment, status kind);
    void *environment;
} callbacks;
enum { CO_SIMULATION = 1 };

typedef struct {
    network all;
    double start, samples;
} state;

typedef struct {
    state now;
    callbacks host;
    char name[];
} unit;

static status refused(unit *self, const char *reason)
{
    if (self->host.logger) self->host.logger(self->host.environment, self->name, FAILED, "logStatusError", reason);
    return FAILED;
}

static graphlqr_real *real_at(network *all, reference number)
{
    graphlqr_real *const arrays[] = {all->measurements, all->reference, all->disturbance, all->manual, all->inputs};
    const reference lengths[] = {NETWORK_MEASUREMENTS, NETWORK_SET_POINTS, NETWORK_DISTURBANCES, NETWORK_INPUTS, NETWORK_INPUTS};
    for (int i = 0; i < 5; number -= lengths[i++])
        if (number < lengths[i]) return arrays[i] + number;
    return NULL;
}

EXPORTED const char *fmi2GetTypesPlatform(void) { return "default"; }
EXPORTED const char *fmi2GetVersion(void) { return "2.0"; }

EXPORTED status fmi2Reset(unit *self)
{
    network_init(&self->now.all);
    self->now.start = self->now.samples = 0;
    return OK;
}

EXPORTED unit *fmi2Instantiate(const char *name, int type, const char *guid, const char *resources,
                               const callbacks *host, int visible, int logging)
{
    (void)resources, (void)visible, (void)logging;
    if (type != CO_SIMULATION || !name || !host || !guid || strcmp(guid, FMU_GUID)) return NULL;
    unit *self = calloc(1, sizeof *self + strlen(name) + 1);
    if (!self) return NULL;
    strcpy(self->name, name);
    self->host = *host;
    fmi2Reset(self);
    return self;
}

EXPORTED void fmi2FreeInstance(unit *self) { free(self); }

EXPORTED status fmi2SetupExperiment(unit *self, int has_tolerance, double tolerance, double start,
                                    int has_stop, double stop)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    self->now.start = start;
    return OK;
}

EXPORTED status fmi2DoStep(unit *self, double time, double step, int is_final)
{
    (void)is_final;
    const double begin = (time - self->now.start) / FMU_PERIOD, end = begin + step / FMU_PERIOD;
    const double slack = 1e-6;
    if (!(step > 0) || !isfinite(end)) return refused(self, "the communication step must be positive");
    /* A longer step would run the controller on measurements that are out of date. */
    if (end - begin > 1 + slack || begin > self->now.samples + 1 - slack)
        return refused(self, "the communication step must be at most the controller's period");
    if (begin >= self->now.samples - slack) {
        network_step(&self->now.all);
        self->now.samples++;
    }
    return OK;
}

EXPORTED status fmi2GetReal(unit *self, const reference *numbers, size_t count, double *values)
{
    for (size_t i = 0; i < count; i++) {
        const graphlqr_real *place = real_at(&self->now.all, numbers[i]);
        if (!place) return refused(self, "there is no such real variable");
        values[i] = *place;
    }
    return OK;
}

EXPORTED status fmi2SetReal(unit *self, const reference *numbers, size_t count, const double *values)
{
    const reference settable = NETWORK_MEASUREMENTS + NETWORK_SET_POINTS + NETWORK_DISTURBANCES + NETWORK_INPUTS;
    for (size_t i = 0; i < count; i++) {
        if (numbers[i] >= settable) return refused(self, "that is no real input");
        *real_at(&self->now.all, numbers[i]) = (graphlqr_real)values[i];
    }
    return OK;
}

EXPORTED status fmi2GetInteger(unit *self, const reference *numbers, size_t count, int *values)
{
    const network *all = &self->now.all;
    for (size_t i = 0; i < count; i++) {
        const reference kind = numbers[i] / NETWORK_NODES, node = numbers[i] % NETWORK_NODES;
        if (kind > 2) return refused(self, "there is no such integer variable");
        values[i] = kind == 0 ? all->mode[node] : kind == 1 ? all->source[node] : (int)all->faults[node];
    }
    return OK;
}

EXPORTED status fmi2SetInteger(unit *self, const reference *numbers, size_t count, const int *values)
{
    for (size_t i = 0; i < count; i++) {
        if (numbers[i] >= NETWORK_NODES) return refused(self, "that is no integer input");
        if (values[i] < GRAPHLQR_LAW || values[i] > GRAPHLQR_TRACKING) return refused(self, "a mode is 0, 1 or 2");
        self->now.all.mode[numbers[i]] = values[i];
    }
    return OK;
}

EXPORTED status fmi2GetFMUstate(unit *self, state **saved)
{
    if (!*saved && !(*saved = malloc(sizeof **saved))) return refused(self, "there is no memory for the state");
    **saved = self->now;
    return OK;
}

EXPORTED status fmi2SetFMUstate(unit *self, const state *saved)
{
    if (!saved) return refused(self, "there is no such state");
    self->now = *saved;
    return OK;
}

EXPORTED status fmi2FreeFMUstate(unit *self, state **saved)
{
    (void)self;
    free(*saved);
    *saved = NULL;
    return OK;
}

/* The standard asks for all of these, and this unit has no use for their arguments. */
#if defined __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define NO_SUCH_VARIABLES(name, type) \
    EXPORTED status name(unit *self, const reference *numbers, size_t count, type *values) \
    { \
        return count ? refused(self, "there is no variable of that type") : OK; \
    }
#define UNSUPPORTED(name, ...) \
    EXPORTED status name(unit *self, __VA_ARGS__) { return refused(self, #name " is not supported"); }
#define NO_STATUS(name, type) \
    EXPORTED status name(unit *self, int kind, type *value) { return DISCARD; }

EXPORTED status fmi2SetDebugLogging(unit *self, int is_on, size_t count, const char *const *categories) { return OK; }
EXPORTED status fmi2EnterInitializationMode(unit *self) { return OK; }
EXPORTED status fmi2ExitInitializationMode(unit *self) { return OK; }
EXPORTED status fmi2Terminate(unit *self) { return OK; }
EXPORTED status fmi2CancelStep(unit *self) { return refused(self, "no step is ever pending"); }
NO_SUCH_VARIABLES(fmi2GetBoolean, int)
NO_SUCH_VARIABLES(fmi2SetBoolean, const int)
NO_SUCH_VARIABLES(fmi2GetString, const char *)
NO_SUCH_VARIABLES(fmi2SetString, const char *const)
UNSUPPORTED(fmi2SerializedFMUstateSize, state *saved, size_t *size)
UNSUPPORTED(fmi2SerializeFMUstate, state *saved, char *bytes, size_t size)
UNSUPPORTED(fmi2DeSerializeFMUstate, const char *bytes, size_t size, state **saved)
UNSUPPORTED(fmi2GetDirectionalDerivative, const reference *unknown, size_t unknowns, const reference *known,
            size_t knowns, const double *changes, double *results)
UNSUPPORTED(fmi2SetRealInputDerivatives, const reference *numbers, size_t count, const int *orders, const double *values)
UNSUPPORTED(fmi2GetRealOutputDerivatives, const reference *numbers, size_t count, const int *orders, double *values)
NO_STATUS(fmi2GetStatus, status)
NO_STATUS(fmi2GetRealStatus, double)
NO_STATUS(fmi2GetIntegerStatus, int)
NO_STATUS(fmi2GetBooleanStatus, int)
NO_STATUS(fmi2GetStringStatus, const char *)
