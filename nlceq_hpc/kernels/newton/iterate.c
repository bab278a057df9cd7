/* Newton's method on one group of nodes at a time. No lane's result depends on another's. */

typedef void Sweep(Work *, const Table *, stored *);
typedef struct {
    long unknowns, columns;
    long (*kept)(const Problem *), (*scratch)(const Problem *);
    Table (*alone)(const Problem *, const Table *, long);
    Sweep *factor, *step, *check, *link;
} Shape;

#define SHAPE(i) \
    {unknowns_##i, columns_##i, kept_##i, scratch_##i, alone_##i, factor_##i, step_##i, check_##i, link_##i},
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
    if (work->forcing) FOR(t, T) FOR(b, border) {
        const vec force = work->forcing[problem->border_equations[b] * T + t];
        work->shares[t * border + b] += force;
        if (derivatives) work->schur[(t * border + b) * (size + 1) + size] += force;
    }
    FOR(t, T) FOR(b, border) note(&work->norms, work->shares[t * border + b] *
                                        problem->weights[problem->border_equations[b] * T + t]);
    work->norms.largest = pick(work->norms.squares < INFINITY, work->norms.largest, all(INFINITY));
}

static void solve_border(Work *work, vec *system) {
    const long size = work->size;
    if (BORDERED) solve_dense(system, size, work->step);
    FOR(i, size) work->step[i] = -work->step[i];
}

static void move_border(Work *work) {
    const Problem *problem = work->problem;
    const long border = problem->border;
    FOR(t, problem->periods) FOR(b, border) {
        long unknown = problem->border_unknowns[b];
        move(work->advance, work->retreat, ROW(work, values, unknown) + t,
             ROW(work, taken, unknown) + t, work->step[t * border + b], problem->positive[unknown]);
    }
}

static void take_step(Work *work) {
    const Problem *problem = work->problem;
    solve_border(work, work->schur);
    if (problem->links) SWEEP(work, step) /* the links need every block's step first */
    work->pending = !problem->links;
    move_border(work);
}

/* Full steps, halved only when the residual passes its recent values: a search for the active
   constraints has to get worse before it gets better. Returns each lane's count of steps. */
static vec iterate(Work *work) {
    const double tolerance = work->problem->tolerance;
    vec recent[MEMORY], steps = all(0), retreats = all(0), forgiven = all(0), last = all(INFINITY);
    mask open = ~(mask){0};
    FOR(iteration, work->problem->iterations) {
        int done_by_guess = !iteration && work->problem->nearly_solved;
        if (done_by_guess || !any(open & ~(last * last < 30 * tolerance))) { /* or by the last step */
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
