/* Dense elimination, with one system to a lane.
   Each lane pivots for itself, but only when a row below is far larger, which is rare. */

INLINE void choose_pivot(vec *A, long k, long n, long wide, long first) {
    vec *pivot = A + k * wide;
    for (long i = k + 1; i < n; i++) {
        vec *row = A + i * wide;
        mask swap = vabs(row[k]) > 30. * vabs(pivot[k]);
        if (any(swap)) for (long j = first; j < wide; j++) {
            vec upper = pivot[j];
            pivot[j] = pick(swap, row[j], upper);
            row[j] = pick(swap, upper, row[j]);
        }
    }
}

/* Solve for the first n columns with the first n rows; the other rows are only reduced. */
static APART void eliminate(vec *A, long n, long rows, long wide) {
    FOR(k, n) {
        choose_pivot(A, k, n, wide, k);
        vec *pivot = A + k * wide, inverse = 1. / pivot[k];
        for (long j = k + 1; j < wide; j++) pivot[j] *= inverse;
        for (long i = k + 1; i < rows; i++) {
            vec *row = A + i * wide, factor = row[k];
            if (any(factor != 0.)) for (long j = k + 1; j < wide; j++) row[j] -= factor * pivot[j];
        }
    }
    for (long k = n - 1; k > 0; k--) FOR(i, k) {
        vec factor = A[i * wide + k];
        if (any(factor != 0.)) for (long j = n; j < wide; j++) A[i * wide + j] -= factor * A[k * wide + j];
    }
}

/* Take from `count` entries, `step` apart, the product of x with the line that leads up to each. */
INLINE void take_products(vec *entry, long count, long step, const vec *x, long n, long along) {
    long i = 0;
#define AT_ONCE(WIDTH) \
    for (; i + WIDTH <= count; i += WIDTH) { \
        vec sum[WIDTH]; \
        UNROLL FOR(u, WIDTH) sum[u] = entry[(i + u) * step]; \
        FOR(m, n) UNROLL FOR(u, WIDTH) sum[u] -= x[m] * entry[(i + u) * step + (m - n) * along]; \
        UNROLL FOR(u, WIDTH) entry[(i + u) * step] = sum[u]; \
    }
    AT_ONCE(6)
    AT_ONCE(1)
#undef AT_ONCE
}

/* Solve a system (n, n + 1) with few zeros. Crout's order writes each entry once, not n times. */
static APART void solve_dense(vec *A, long n, vec *x) {
    const long wide = n + 1;
    FOR(k, n) {
        vec *pivot = A + k * wide;
        FOR(m, k) x[m] = A[m * wide + k];
        take_products(pivot + k, n - k, wide, x, k, 1);
        choose_pivot(A, k, n, wide, 0);
        take_products(pivot + k + 1, n - k, 1, pivot, k, wide);
        const vec inverse = 1. / pivot[k];
        for (long j = k + 1; j < wide; j++) pivot[j] *= inverse;
    }
    FOR(i, n) x[i] = A[i * wide + n];
    for (long k = n - 1; k > 0; k--) FOR(i, k) x[i] -= A[i * wide + k] * x[k];
}
