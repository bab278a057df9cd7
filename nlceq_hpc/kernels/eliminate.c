/* Dense elimination, with one system to a lane. */

/* Solve for the first n columns with the first n rows; the other rows are only reduced.
   Each lane pivots for itself, but only when a row below is far larger, which is rare. */
#define ELIMINATE(LOOP, SKIP_ZEROS) \
    LOOP for (long k = 0; k < n; k++) { \
        vec *pivot = A + k * wide; \
        LOOP for (long i = k + 1; i < n; i++) { \
            vec *row = A + i * wide; \
            mask swap = vabs(row[k]) > 30. * vabs(pivot[k]); \
            if (any(swap)) LOOP for (long j = k; j < wide; j++) { \
                vec upper = pivot[j]; \
                pivot[j] = pick(swap, row[j], upper); \
                row[j] = pick(swap, upper, row[j]); \
            } \
        } \
        vec inverse = 1. / pivot[k]; \
        LOOP for (long j = k + 1; j < wide; j++) pivot[j] *= inverse; \
        LOOP for (long i = k + 1; i < rows; i++) { \
            vec *row = A + i * wide, factor = row[k]; \
            if (SKIP_ZEROS && !any(factor != 0.)) continue; \
            LOOP for (long j = k + 1; j < wide; j++) row[j] -= factor * pivot[j]; \
        } \
    } \
    LOOP for (long k = n - 1; k > 0; k--) LOOP for (long i = 0; i < k; i++) { \
        vec factor = A[i * wide + k]; \
        if (SKIP_ZEROS && wide > n + 1 && !any(factor != 0.)) continue; \
        LOOP for (long j = n; j < wide; j++) A[i * wide + j] -= factor * A[k * wide + j]; \
    }

INLINE void eliminate_small(vec *A, long n, long rows, long wide) { ELIMINATE(UNROLL, 0) }

static APART void eliminate(vec *A, long n, long rows, long wide) {
    ELIMINATE(, 1)
}
