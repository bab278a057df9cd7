/* Newton's method on one period's equations, with the fit of fit.c inside them. It takes the steps
   of in_numpy.py. A block of points goes through the tape together; all else goes by vectors. */

typedef struct { double *data; long outer, inner, column; } Array; /* as in tape.c */
typedef int Tape(const void *, long, long, const double *, long, const Array *, long, long, long);

/* period.py says what the arrays hold. */
typedef struct {
    Tape *run;
    long registers, decided;
    const NumPy *steps, *constants, *entries, *row_at, *column_at, *arguments, *least, *signs;
} Equations;

typedef struct { const NumPy *variables, *unit, *halves, *centre, *weights, *slopes; } Anchors;

enum { MOST_STEPS = 30, MOST_HALVINGS = 4, MOST_VECTORS = 16, BLOCK_BYTES = 200000 };
#define SETTLED 1e-7
#define STALE 1e-3

typedef struct {
    Lanes lanes;
    vec bar, halvings, moved, *last, *slopes, *change;
    mask going, solved;
    int stale;
} Vector;

/* `s`, `y`, `terms` and `values` hold a row of `width` vectors for each thing. */
typedef struct {
    const Equations *equations;
    const Fit *fit;
    const char *wanted;
    long n, width, wide;
    vec *s, *y, *terms, *values, *A, *sizes, *scratch;
    double smoothing;
} Block;

/* The nearest anchor's variables, moved along the average slopes. */
static APART void guess_from(const Anchors *anchors, const Block *b, long v) {
    const long size = anchors->unit->shape[1], n = b->n;
    vec *u = b->scratch, best = all(-INFINITY), which = all(0);
    FOR(j, size) u[j] = (b->s[j * b->width + v] - anchors->centre->data[j]) * anchors->weights->data[j];
    FOR(a, anchors->unit->shape[0]) {
        vec score = all(-anchors->halves->data[a]);
        FOR(j, size) score += anchors->unit->data[a * size + j] * u[j];
        const mask nearer = score > best;
        if (any(nearer)) best = pick(nearer, score, best), which = pick(nearer, all(a), which);
    }
    const double *state[LANES], *variables[LANES];
    FOR(i, LANES) {
        state[i] = anchors->unit->data + (long)which[i] * size;
        variables[i] = anchors->variables->data + (long)which[i] * n;
    }
    FOR(j, size) u[j] -= gathered(state, j);
    FOR(i, n) {
        const vec near = gathered(variables, i);
        vec guess = near;
        FOR(j, size) guess += u[j] * anchors->slopes->data[j * n + i];
        if (b->equations->signs->data[i]) guess = pick(guess * near <= 0.3 * near * near, 0.3 * near, guess);
        b->y[i * b->width + v] = guess;
    }
}

static APART void read_fit(const Block *b, Vector *vector, long v) {
    const Fit *fit = b->fit;
    vec *x = b->scratch, *fitted = x + fit->dimensions;
    FOR(j, fit->dimensions) x[j] = b->s[WHOLE(b->equations->arguments)[j] * b->width + v]; /* y follows s */
    at_arguments(fit, vector->lanes.group, x, b->equations->decided, vector->stale ? b->wanted : NULL,
                 fitted, vector->slopes, fitted + fit->terms);
    FOR(o, fit->terms) {
        const double scale = fit->scales->data[o];
        const int in_logs = fit->logs->data[o] != 0;
        const vec term = scale * (in_logs ? vexp(vmin(fitted[o], all(300))) : fitted[o]);
        b->terms[o * b->width + v] = term, vector->change[o] = in_logs ? term : all(scale);
    }
}

/* Evaluate the equations of the vectors that are still going. Returns 0 when memory runs out. */
static APART int evaluate(Block *b, Vector *vectors, long count) {
    const Equations *e = b->equations;
    const long column = b->width * LANES;
    for (long first = 0, stop = 0; first < count; first = ++stop) {
        for (; stop < count && any(vectors[stop].going); stop++) read_fit(b, vectors + stop, stop);
#define VIEW(rows) {(double *)(rows + first), 0, 1, column}
        const Array views[] = {VIEW(b->s), VIEW(b->y), VIEW(b->terms), {&b->smoothing}, VIEW(b->values)};
        if (stop > first && !e->run(e->steps->data, e->steps->shape[0], e->registers, e->constants->data,
                                    e->constants->shape[0], views, 4, 1, (stop - first) * LANES))
            return 0;
    }
    return 1;
}

/* Solve the linearised equations in relative changes: for the residuals, or `by_terms` for a unit
   of each expected term. Returns the largest scaled residual. */
static APART vec linearise(const Block *b, const Vector *vector, long v, int by_terms) {
    const Equations *e = b->equations;
    const long n = b->n, wide = b->wide, terms = b->fit->terms, *column_at = WHOLE(e->column_at);
    const long *arguments = WHOLE(e->arguments), states = (b->y - b->s) / b->width;
    const vec *values = b->values + v;
    vec *A = b->A, norm = all(0);
    FOR(k, n * wide) A[k] = all(0);
    FOR(j, n) b->sizes[column_at[j]] = vmax(vabs(b->y[j * b->width + v]), all(e->least->data[j]));
    FOR(k, e->entries->shape[0]) {
        const long *entry = WHOLE(e->entries) + 2 * k, term = entry[1] - n;
        vec value = values[(n + k) * b->width], *row = A + WHOLE(e->row_at)[entry[0]] * wide;
        if (term < 0) row[column_at[entry[1]]] += value;
        else {
            value *= vector->change[term];
            if (by_terms) row[n + term] = value;
            FOR(j, e->decided) row[column_at[arguments[j] - states]] += value * vector->slopes[j * terms + term];
        }
    }
    FOR(i, n) {
        vec *row = A + WHOLE(e->row_at)[i] * wide, sum = all(1e-300);
        if (!by_terms) row[n] = values[i * b->width];
        FOR(j, n) sum += vabs(row[j] *= b->sizes[j]);
        sum = 1. / sum;
        FOR(j, wide) row[j] *= sum;
        norm = vmax(norm, vabs(row[n]));
    }
    eliminate(A, n, n, wide);
    return norm;
}

/* A step that does harm is halved. */
static APART void take_step(const Block *b, Vector *vector, long v) {
    const long *column_at = WHOLE(b->equations->column_at);
    const vec norm = linearise(b, vector, v, 0);
    vec length = all(0);
    FOR(j, b->n) length = vmax(length, vabs(b->A[j * b->wide + b->n]));
    const mask sound = length + norm < INFINITY, done = vector->going & sound & (length <= SETTLED);
    const mask back = ~done & (~sound | ((norm > vector->bar) & (vector->halvings < (double)MOST_HALVINGS)));
    FOR(j, b->n) {
        const vec y = b->y[j * b->width + v];
        vec ahead = y - b->A[column_at[j] * b->wide + b->n] * b->sizes[column_at[j]];
        if (b->equations->signs->data[j]) ahead = pick(ahead * y > 0.1 * y * y, ahead, 0.1 * y);
        b->y[j * b->width + v] = pick(vector->going, pick(back, 0.5 * (y + vector->last[j]), ahead), y);
        vector->last[j] = pick(back, vector->last[j], y);
    }
    vector->solved |= done;
    vector->going &= ~done & (sound | (vector->bar < INFINITY));
    vector->stale = any(vector->going & ~((length < STALE) & (length < 0.03 * vector->moved)));
    vector->bar = pick(back, vector->bar, 2. * norm), vector->moved = length;
    vector->halvings = pick(back, vector->halvings + 1., all(0));
}

/* Solve from `guess`, or else from the anchors, into `out` (variables, points), with NaN where that
   fails. If `out` is (terms, variables, points), differentiate the solved `guess` by what is fitted.
   Returns the count of failures, or -1 when memory runs out. */
int periods(const Equations *e, const Fit *fit, int most, const NumPy *states, const NumPy *groups,
            const NumPy *guess, const Anchors *anchors, const NumPy *smoothing, const NumPy *out) {
    const long points = states->shape[0], size = states->shape[1], n = e->least->shape[0], terms = fit->terms;
    const int by_terms = out->axes == 3;
    const long taped = size + 2 * n + terms + e->entries->shape[0], own = n + (e->decided + 1) * terms;
    long width = BLOCK_BYTES / sizeof(vec) / (taped + own + e->registers) + 1, failures = 0;
    if (width > MOST_VECTORS) width = MOST_VECTORS;
    if (width > points) width = points;
    char wanted[fit->dimensions + 1];
    mark_moved(fit, e->decided, wanted);
    Block b = {e, fit, wanted, n, width, n + (by_terms && terms ? terms : 1), .smoothing = *smoothing->data};
    const long shared = n * b.wide + n + size + fit->dimensions + terms + fit_scratch(fit);
    Queue queue = queue_of(groups, points, most);
    b.s = aligned_alloc(sizeof(vec), ((taped + own) * width + shared) * sizeof(vec));
    if (!b.s || !queue.order) failures = -1;
    b.y = b.s + size * width, b.terms = b.y + n * width, b.values = b.terms + terms * width;
    b.A = b.s + (taped + own) * width, b.sizes = b.A + n * b.wide, b.scratch = b.sizes + n;

    Vector vectors[MOST_VECTORS];
    while (failures >= 0 && queue.next < points) {
        long count = 0;
        for (Lanes lanes; count < width && take(&queue, &lanes); count++) {
            vec *held = b.s + taped * width + count * own;
            vectors[count] = (Vector){lanes, all(INFINITY), all(0), all(INFINITY), held, held + n + terms,
                                      held + n, ~(mask){0}, {0}, 1};
            read_points(states, &lanes, b.s + count, width);
            if (guess) read_points(guess, &lanes, b.y + count, width);
            else guess_from(anchors, &b, count);
            FOR(j, n) held[j] = b.y[j * width + count];
        }
        for (long step = 0, going = 1; going && step < (by_terms ? 1 : MOST_STEPS); step++) {
            if (!evaluate(&b, vectors, count)) failures = -1;
            going = 0;
            FOR(v, by_terms || failures < 0 ? 0 : count) if (any(vectors[v].going)) {
                take_step(&b, vectors + v, v);
                going |= any(vectors[v].going);
            }
        }
        FOR(v, failures < 0 ? 0 : count) {
            const Vector *vector = vectors + v;
            if (by_terms) linearise(&b, vector, v, 1);
            else FOR(i, vector->lanes.count) failures += !vector->solved[i];
            FOR(j, n) {
                const long column = WHOLE(e->column_at)[j];
                const vec y = b.y[j * width + v];
                if (by_terms) FOR(o, terms)
                    write_points(out->data + (o * n + j) * points, &vector->lanes,
                                 -b.A[column * b.wide + n + o] * b.sizes[column]);
                else write_points(out->data + j * points, &vector->lanes,
                                  pick(vector->solved, pick(vabs(y) < 1e-13 * e->least->data[j], all(0), y), all(NAN)));
            }
        }
    }
    free(b.s), free(queue.order);
    return failures;
}
