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

/* Where the lanes hold the blocks of one node, give each of them the total. */
static APART void add_lanes(const Work *work, vec *x, long count) {
    if (work->lane_weights) FOR(k, count) {
        double sum = 0;
        UNROLL FOR(i, LANES / 2) sum += x[k][i] + x[k][i + LANES / 2];
        x[k] = all(sum);
    }
}

static void add_up_links(Work *work) {
    const Problem *problem = work->problem;
    const long T = problem->periods, border = problem->border;
    FOR(r, problem->links) work->links[r] = all(0);
    SWEEP(work, link)
    add_lanes(work, work->links, problem->links);
    FOR(r, problem->links) FOR(b, border)
        work->links[r] += problem->border_right[r * border + b] * ROW(work, values, problem->border_unknowns[b])[T - 1];
    FOR(b, border) {
        long unknown = problem->border_unknowns[b];
        ROW(work, values, unknown)[T] = work->offsets[unknown] + work->links[b];
    }
}

static APART void evaluate(Work *work, int derivatives) {
    const Problem *problem = work->problem;
    const long T = problem->periods, border = problem->border, size = work->size;
    if (BORDERED && problem->links) add_up_links(work);
    work->norms = (Norms){0};
    FOR(i, size) work->shares[i] = all(0);
    if (derivatives) {
        FOR(i, size * (size + 1)) work->schur[i] = all(0);
        SWEEP(work, factor)
        add_lanes(work, work->schur, size * (size + 1));
        if (BORDERED) FOR(r, problem->links) {
            vec *row = work->schur + (T * border + r) * (size + 1);
            row[T * border + r] += 1.;
            FOR(b, border) row[(T - 1) * border + b] -= problem->border_right[r * border + b];
        }
    } else {
        work->objective = all(0);
        work->doubt = (mask){0};
        SWEEP(work, check)
        add_lanes(work, &work->objective, 1);
    }
    add_lanes(work, work->shares, size), add_lanes(work, &work->norms.squares, 1);
    if (work->lane_weights) {
        double largest = 0;
        FOR(i, LANES) largest = work->norms.largest[i] > largest ? work->norms.largest[i] : largest;
        work->norms.largest = all(largest), work->doubt = all(any(work->doubt)) != 0.;
    }
    work->pending = 0;
    if (BORDERED && work->forcing) FOR(t, T) FOR(b, border) {
        const vec force = work->forcing[problem->border_equations[b] * T + t];
        work->shares[t * border + b] += force;
        if (derivatives) work->schur[(t * border + b) * (size + 1) + size] += force;
    }
    if (BORDERED) FOR(t, T) FOR(b, border)
        note(&work->norms, work->shares[t * border + b] * WEIGHT(problem->border_equations[b], t));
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
    if (BORDERED && problem->links) SWEEP(work, step) /* the links need every block's step first */
    work->pending = !problem->links;
    if (BORDERED) move_border(work);
}

/* Full steps, halved only when the residual passes its recent values: a search for the active
   constraints has to get worse before it gets better. Returns each lane's count of steps. */
static vec iterate(Work *work, const Effort *effort) {
    const double tolerance = effort->tolerance;
    vec recent[MEMORY], steps = all(0), retreats = all(0), forgiven = all(0), last = all(INFINITY);
    mask open = ~(mask){0};
    FOR(iteration, effort->iterations) {
        int done_by_guess = !iteration && effort->nearly_solved;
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
