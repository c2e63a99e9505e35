/* A library of imported functions. It declares just the part of AMPL's interface that it uses. */
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

typedef struct Services Services;
typedef struct {
    int count, real_count, *places;
    double *reals;
    const char **strings;
    double *gradient, *hessian;
    char *unwanted;
    void *own_data;
    Services *services;
    void *function, *tva;
    const char *error;
    void *memory;
} Call;
struct Services {
    void *standard_error;
    void (*add)(const char *, double (*)(Call *), int, int, void *, Services *);
    long date;
    void *fprintf, *printf;
    int (*format)(char *, const char *, ...);
    void *vfprintf, *vsprintf, *strtod;
    void *(*crypto)(const char *, size_t);
    void *solver, *at_exit;
    void (*at_reset)(Services *, void (*)(void *), void *);
    void *(*borrow)(void *, size_t);
    void *add_table_handler, *reserved;
    void (*sort)(void *, size_t, size_t, int (*)(const void *, const void *, void *), void *);
};

/* gain * a^2 * log(b), negated if the first argument is "minus sign". */
static double law(Call *c) {
    double a = c->reals[c->places[1]], b = c->reals[c->places[2]], gain = *(double *)c->own_data;
    if (!strcmp(c->strings[-1 - c->places[0]], "minus sign")) gain = -gain;
    if (b <= 0) {
        char *text = c->services->borrow(c->memory, 64);
        c->services->format(text, "%g is not positive", b);
        c->error = text;
        return 0;
    }
    if (c->gradient) c->gradient[0] = 2 * gain * a * log(b), c->gradient[1] = gain * a * a / b;
    if (c->hessian) {
        c->hessian[0] = 2 * gain * log(b);
        c->hessian[1] = 2 * gain * a / b;
        c->hessian[2] = -gain * a * a / (b * b);
    }
    return gain * a * a * log(b);
}

/* The sum of the cubes of any number of arguments, with no second derivatives. */
static double cubes(Call *c) {
    double sum = 0;
    for (int i = 0; i < c->real_count; i++) {
        sum += pow(c->reals[i], 3);
        if (c->gradient) c->gradient[i] = 3 * pow(c->reals[i], 2);
    }
    if (c->hessian) c->error = "\"no Hessian";
    return sum;
}

/* A mistake: no derivatives are written. */
static double mute(Call *c) { return pow(c->reals[0] - 2, 2); }

/* (x - n)^2, which like a Bessel function of order n has derivatives only for a constant n. */
static double order(Call *c) {
    double gap = c->reals[1] - c->reals[0];
    if (c->gradient && !(c->unwanted && c->unwanted[0] && !c->unwanted[1])) c->error = "'n varies";
    else if (c->gradient) c->gradient[1] = 2 * gap;
    if (c->hessian) c->hessian[2] = 2;
    return gap * gap;
}

static int compare(const void *a, const void *b, void *sign) {
    return *(int *)sign * ((*(double *)a > *(double *)b) - (*(double *)a < *(double *)b));
}

/* The first argument times the largest of the others, which are sorted in borrowed memory.
   A negative first argument sends Ctrl-C's signal before the services are called. */
static double largest(Call *c) {
    int falling = -1, count = c->real_count - 1;
    if (c->reals[0] < 0) raise(SIGINT);
    double *copy = c->services->borrow(c->memory, count * sizeof(double));
    memcpy(copy, c->reals + 1, count * sizeof(double));
    c->services->sort(copy, count, sizeof(double), compare, &falling);
    if (c->gradient) c->gradient[0] = copy[0];
    return c->reals[0] * copy[0];
}

/* The number of entries in the table that are null, though they are functions or streams. */
static double gaps(Call *c) {
    enum { SOLVER = 10, PRIVATE = 15, AUX_INFO = 50, BREAK_ARGUMENT = 53, ENTRIES = 58 };
    int count = c->services->crypto("key", 8) != NULL;
    for (int k = 0; k < ENTRIES; k++)
        if (k != SOLVER && k != PRIVATE && k != AUX_INFO && k != BREAK_ARGUMENT)
            count += !((void **)c->services)[k];
    return count;
}

void funcadd_ASL(Services *services) {
    static double gain = 3;
    if (getenv("INTERRUPT_THE_LOADING")) raise(SIGINT);
    services->add("law", law, 1, 3, &gain, services);
    services->add("cubes", cubes, 0, -1, NULL, services);
    services->add("cubes", mute, 0, -1, NULL, services); /* The first of a name counts. */
    services->add("mute", mute, 0, 1, NULL, services);
    services->add("order", order, 0, 2, NULL, services);
    services->add("largest", largest, 0, -3, NULL, services);
    services->add("gaps", gaps, 0, 1, NULL, services);
    services->at_reset(services, NULL, NULL);
}
