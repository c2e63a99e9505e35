/* A library of imported functions. It declares just the part of AMPL's interface that it uses. */
#include <math.h>
#include <stddef.h>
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
    void *unused[6];
    void (*at_reset)(Services *, void (*)(void *), void *);
    void *(*borrow)(void *, size_t);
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

void funcadd_ASL(Services *services) {
    static double gain = 3;
    services->add("law", law, 1, 3, &gain, services);
    services->add("cubes", cubes, 0, -1, NULL, services);
    services->add("mute", mute, 0, 1, NULL, services);
    services->at_reset(services, NULL, NULL);
}
