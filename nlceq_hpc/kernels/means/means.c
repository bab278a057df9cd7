/* Weighted means of formulas over draws, which lie across the lanes. Python defines FORMS, a switch
   over the forms, and SCRATCH, the rows that they need. Each row holds a stretch of the draws. */

enum { DEPTH = 128 }; /* vectors in a stretch, so that a member's rows stay in the first-level cache */

/* The tape's functions for runs, which are compiled already. */
typedef struct {
    void (*pow)(loose_vec *, const loose_vec *, long, double exponent, double accuracy);
    void (*exp)(loose_vec *, const loose_vec *, long, vec factor);
    void (*log)(loose_vec *, const loose_vec *, long);
} Slow;
#define ACCURACY 1e-11 /* of a power at the farthest draw; a compressed fit is no more exact */

/* For each group of draws in this stretch, its first vector and its last, and its weights. */
typedef struct { long first, stop; const loose_vec *weights; double *sums; } Group;

static APART void weigh(const vec *values, const Group *groups, long count, long place) {
    FOR(g, count) {
        const Group *group = groups + g;
        vec even = all(0), odd = all(0);
        long k = group->first;
        for (; k + 1 < group->stop; k += 2)
            even += values[k] * group->weights[k], odd += values[k + 1] * group->weights[k + 1];
        if (k < group->stop) even += values[k] * group->weights[k];
        even += odd;
        double sum = 0;
        UNROLL FOR(i, LANES / 2) sum += even[i] + even[i + LANES / 2];
        group->sums[place] += sum;
    }
}

#define RUN(k) ((loose_vec *)scratch + (k) * DEPTH)
#define ROW(name, k) loose_vec *restrict name = row[k]
#define NUMBER(name, k) const vec name = all(number[k])
#define WEIGH(output) weigh(scratch, active, count, (point * outputs + (output)) * groups)

/* `sizes` holds the members, places and constants of each form. `drawn` is (rows, draws), `weights`
   (groups, draws), `spans` each group's first draw and last, and `out` (points, outputs, groups).
   The draws are padded to whole vectors. */
long means(const Slow *slow, long forms, const long *sizes, const long *places, const double *constants,
           long points, long width, const double *numbers, long rows, long aggregates, long draws,
           double *drawn, long groups, const double *weights, const long *spans, long outputs,
           double *out) {
    const long held = (SCRATCH + aggregates) * DEPTH;
    vec *scratch = aligned_alloc(sizeof(vec), (held + rows + aggregates + 2 * groups) * sizeof(vec));
    if (!scratch) return 1;
    Group *active = (Group *)(scratch + held);
    loose_vec **row = (loose_vec **)(active + groups);
    FOR(k, aggregates) row[rows + k] = RUN(SCRATCH + k);
    for (long start = 0; start < draws / LANES; start += DEPTH) {
        const long n = draws / LANES - start < DEPTH ? draws / LANES - start : DEPTH;
        long count = 0;
        FOR(k, rows) row[k] = (loose_vec *)(drawn + k * draws) + start;
        FOR(g, groups) {
            const long first = spans[2 * g] / LANES - start, stop = spans[2 * g + 1] / LANES + 1 - start;
            if (first < n && stop > 0) active[count++] = (Group){
                first > 0 ? first : 0, stop < n ? stop : n, (loose_vec *)(weights + g * draws) + start, out + g};
        }
        FOR(point, points) {
            const double *number = numbers + point * width, *c = constants;
            const long *at = places;
            memset(RUN(SCRATCH), 0, aggregates * DEPTH * sizeof(vec));
            FOR(form, forms) FOR(member, sizes[3 * form]) {
                switch (form) { FORMS }
                at += sizes[3 * form + 1], c += sizes[3 * form + 2];
            }
        }
    }
    free(scratch);
    return 0;
}
