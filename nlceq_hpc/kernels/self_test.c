/* Part of every library, so that the machine code that will run is the code that is tested. */

#define TRY(value) store(to + row++ * count + i, value)

/* Write a row of `out` for each function in self_test.py, in its order. */
void self_test(const NumPy *points, const NumPy *out) {
    const long count = points->shape[0];
    double *to = out->data;
    for (long i = 0; i < count; i += LANES) {
        vec x = load(points->data + i);
        long row = 0;
        TRY(vexp(x));
        TRY(vlog(x));
        TRY(vsqrt(x));
        TRY(1. / x);
        TRY(vmax(x, all(1)));
        TRY(vmin(all(1), x));
        TRY(x - x);
        TRY((x + ROUNDER) - ROUNDER);
        TRY(pick(x < INFINITY, all(1), all(0)));
    }
}

#undef TRY
