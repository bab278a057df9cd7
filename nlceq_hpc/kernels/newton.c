/* Newton's method on one group of nodes at a time. No lane's result depends on another's. */

typedef void Sweep(Work *, const Table *, stored *);
typedef struct {
    long (*kept)(const Problem *), (*scratch)(const Problem *);
    Sweep *factor, *step, *check, *link;
} Shape;

#define SHAPE(i) {kept_##i, scratch_##i, factor_##i, step_##i, check_##i, link_##i},
static const Shape shapes[] = {SHAPES};

#define SWEEP(work, kind) \
    for (long i = 0, at = 0; i < problem->shapes; i++) { \
        shapes[i].kind(work, problem->tables + i, (work)->factors + at); \
        at += shapes[i].kept(problem) * problem->tables[i].members; \
    }

enum { MEMORY = 4, FORGIVEN = 3, RETREATS = 12 };

static void add_up_links(Work *work) {
    const Problem *problem = work->problem;
    const long T = problem->periods, border = problem->border;
    FOR(r, problem->links) {
        work->links[r] = all(0);
        FOR(b, border) work->links[r] += problem->border_right[r * border + b] *
                                         ROW(work, values, problem->border_unknowns[b])[T - 1];
    }
    SWEEP(work, link)
    FOR(b, border) {
        long unknown = problem->border_unknowns[b];
        ROW(work, values, unknown)[T] = work->offsets[unknown] + work->links[b];
    }
}

static void evaluate(Work *work, int derivatives) {
    const Problem *problem = work->problem;
    const long T = problem->periods, border = problem->border, size = work->size;
    if (problem->links) add_up_links(work);
    work->norms = (Norms){0};
    FOR(i, size) work->shares[i] = all(0);
    if (derivatives) {
        FOR(i, size * (size + 1)) work->schur[i] = all(0);
        FOR(r, problem->links) {
            vec *row = work->schur + (T * border + r) * (size + 1);
            row[T * border + r] = all(1);
            FOR(b, border) row[(T - 1) * border + b] = all(-problem->border_right[r * border + b]);
        }
        SWEEP(work, factor)
    } else {
        work->objective = all(0);
        work->doubt = (mask){0};
        SWEEP(work, check)
    }
    work->pending = 0;
    FOR(t, T) FOR(b, border) note(&work->norms, work->shares[t * border + b] *
                                        problem->weights[problem->border_equations[b] * T + t]);
    work->norms.largest = pick(work->norms.squares < INFINITY, work->norms.largest, all(INFINITY));
}

static void take_step(Work *work) {
    const Problem *problem = work->problem;
    const long size = work->size, border = problem->border;
    eliminate(work->schur, size, size, size + 1);
    FOR(i, size) work->step[i] = -work->schur[i * (size + 1) + size];
    if (problem->links) SWEEP(work, step) /* the links need every block's step first */
    work->pending = !problem->links;
    FOR(t, problem->periods) FOR(b, border) {
        long unknown = problem->border_unknowns[b];
        move(work->advance, work->retreat, ROW(work, values, unknown) + t,
             ROW(work, taken, unknown) + t, work->step[t * border + b], problem->positive[unknown]);
    }
}

/* Full steps, halved only when the residual passes its recent values: a search for the active
   constraints has to get worse before it gets better. Returns each lane's count of steps. */
static vec iterate(Work *work) {
    const double tolerance = work->problem->tolerance;
    vec recent[MEMORY], steps = all(0), retreats = all(0), forgiven = all(0), last = all(INFINITY);
    mask open = ~(mask){0};
    FOR(iteration, work->problem->iterations) {
        if (!any(open & ~(last * last < 30 * tolerance))) { /* the last step should have done it */
            evaluate(work, 0);
            open &= ~(work->norms.largest <= tolerance);
            if (!any(open)) return steps;
        }
        evaluate(work, 1);
        vec merit = work->norms.squares, worst = all(0);
        mask finite = merit < INFINITY;
        mask at_rounding = (work->norms.largest < 300 * tolerance) & (work->norms.largest > 0.5 * last);
        open &= ~(work->norms.largest <= tolerance) & ~at_rounding;
        if (!iteration) {
            open &= finite;
            FOR(i, MEMORY) recent[i] = merit;
        }
        FOR(i, MEMORY) worst = vmax(worst, recent[i]);
        mask rose = merit > worst, pardoned = rose & (forgiven < FORGIVEN) & (merit < 1e4 * worst);
        work->advance = open & finite & (~rose | pardoned);
        forgiven += pick(pardoned, all(1), all(0));
        retreats = pick(work->advance, all(0), retreats + 1.);
        open &= retreats <= RETREATS;
        work->retreat = open & ~work->advance;
        if (!any(open)) break;
        for (long i = MEMORY - 1; i >= 0; i--)
            recent[i] = pick(work->advance, i ? recent[i - 1] : merit, recent[i]);
        last = pick(work->advance, work->norms.largest, all(INFINITY));
        steps += pick(open, all(1), all(0));
        take_step(work);
    }
    evaluate(work, 0);
    return steps;
}

static void read_rows(vec *rows, long span, View v, long start, long count, long columns, long T) {
    FOR(i, columns) FOR(t, T) rows[i * span + t] =
        read_lanes(v.data + start * v.node + i * v.column + t * v.period, v.node, count);
}

/* Lay the arrays out from `memory`, and return the vectors that they need. */
static long arrange(Work *work, const Problem *problem, vec *memory) {
    long kept = 0, scratch = 0, size = problem->border * problem->periods + problem->links, at = 0;
    FOR(i, problem->shapes) {
        kept += shapes[i].kept(problem) * problem->tables[i].members;
        if (shapes[i].scratch(problem) > scratch) scratch = shapes[i].scratch(problem);
    }
#define TAKE(count) (at += (count), memory + at - (count))
    work->values = TAKE((problem->unknowns + problem->inputs) * problem->span);
    work->taken = (stored *)TAKE(problem->unknowns * problem->span);
    work->links = TAKE(problem->links);
    work->offsets = TAKE(problem->unknowns);
    work->factors = (stored *)TAKE(kept * sizeof(stored) / sizeof(vec) + 1);
    work->scratch = TAKE(scratch);
    work->schur = TAKE(size * (size + 1));
    work->shares = TAKE(size);
    work->step = TAKE(size);
    work->slots = (long *)TAKE(size + 1);
    work->problem = problem, work->size = size, work->pending = 0;
    work->smoothing = all(problem->smoothing);
    return at;
}

long workspace_bytes(const Problem *problem) {
    Work work;
    return (arrange(&work, problem, NULL) + 1) * sizeof(vec);
}

/* The report's columns are the largest scaled residual, steps, the objective, and doubt. */
void solve(const Problem *problem, char *memory) {
    Work storage, *work = &storage;
    arrange(work, problem, (vec *)(memory + -(uintptr_t)memory % sizeof(vec)));
    const long T = problem->periods, span = problem->span, n = problem->unknowns, dynamic = span > T;
    for (long start = 0; start < problem->nodes; start += LANES) {
        long count = problem->nodes - start;
        vec *values = ROW(work, values, 0);
        read_rows(values, span, problem->guess, start, count, n, T);
        read_rows(values + n * span, span, problem->given, start, count, problem->inputs, T + dynamic);
        if (dynamic) {
            read_rows(values - 1, span, problem->before, start, count, n, 1);
            read_rows(work->offsets, 1, problem->after, start, count, n, 1);
            FOR(i, n) values[i * span + T] = work->offsets[i];
        }
        vec steps = iterate(work);
        vec report[] = {work->norms.largest, steps, work->objective, pick(work->doubt, all(1), all(0))};
        View v = problem->report;
        FOR(i, 4) write_lanes(v.data + start * v.node + i * v.column, v.node, count, report[i]);
        v = problem->solution;
        FOR(i, n) FOR(t, problem->kept) write_lanes(
            v.data + start * v.node + i * v.column + t * v.period, v.node, count, values[i * span + t]);
    }
}
