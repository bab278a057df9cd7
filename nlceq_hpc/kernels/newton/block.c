/* One shape of block, eliminated backward in time. Included once for each shape, with:
     N unknowns and equations, NO shares of border equations, NM monitors, NV columns, NC constants,
     NS lagged and NF led unknowns, NL rows with leads, NB border unknowns in NP dated pairs,
     NR runs of logarithms and exponentials over all periods, TAPED if its equations are a tape,
     and IN_REGISTERS if its elimination is written out.
   Each period's step is  dy = -X [dx(-1); s; db; 1],  where db is the border's step and the NK
   entries of s carry the effect of db in later periods:  s(-1) = Z [s; db].                     */

#define RIGHT (NS + NK + NP + 1)
#define WIDE (N + RIGHT)
#define KEPT (N * RIGHT + NK * (NK + NP)) /* X and Z of one period */
#define PLACES (NV + N + NO + NB)
#define CLOSURE (NF * NS + (NF + NS) * links)

/* A large block's tables would overflow the stack, so they lie at the start of the scratch. */
#define AT_LEAD ((N + NO + 1) * WIDE)
#define AT_LATER (AT_LEAD + (NL + 1) * (NF + 1))
#define AT_CARRY (AT_LATER + (NF + 1) * RIGHT)
#define AT_GAIN (AT_CARRY + (NS + NO + 1) * RIGHT)
#define AT_ONWARD (AT_GAIN + (NS + NO + 1) * (NK + 1))
#define TABLES (AT_ONWARD + (NS + NK + 1) * (NK + 1))
#if IN_REGISTERS
#define EACH(i, n) UNROLL FOR(i, n)
#define TABLE(name, rows, columns, at) vec name[rows][columns]
#else
#define EACH FOR
#define TABLE(name, rows, columns, at) vec(*name)[columns] = (vec(*)[columns])(work->scratch + at)
#endif
#if TAPED
#define CONSTANT double
#else
#define CONSTANT loose_vec
#endif
#define COUNTED(x) (c[NC] * (x)) /* a lane that only repeats a block adds nothing to the sums */
#define MEMBER \
    const int64_t *column = table->places + member * PLACES, *equation = column + NV; \
    const int64_t *shared = equation + N, *border_place = shared + NO; \
    const CONSTANT *c = (const CONSTANT *)table->constants + member * (NC + 1); \
    const loose_vec *own = table->closure + member * CLOSURE, *left = own + NF * NS; \
    const loose_vec *right = left + NF * links; \
    stored *X = factors + member * (T * KEPT + NK * links); \
    vec *y[NV + 1]; \
    FOR(i, NV) y[i] = ROW(work, values, column[i]);

static long OWN(kept)(const Problem *problem) {
    return problem->periods * KEPT + NK * problem->links;
}

static long OWN(scratch)(const Problem *problem) {
    long T = problem->periods, columns = NB * T + problem->links + 1;
    return TABLES + NR * (T + 2) + T * NO * RIGHT + (NK + NS) * columns + T * NK;
}

enum { OWN(unknowns) = N, OWN(columns) = NV };

static Table OWN(alone)(const Problem *problem, const Table *table, long member) {
    const long links = problem->links;
    return (Table){1, table->places + member * PLACES, (const CONSTANT *)table->constants + member * (NC + 1),
                   table->closure + member * CLOSURE};
}

/* Add one block's response to the border's system. The last column is the right-hand side.
   The states' step is  dx(-1) = onward s + e.  A pass forward carries e, which holds the columns up
   to the next period's, and a pass backward carries s, which holds those from this period's on. */
static APART void OWN(couple)(Work *work, const stored *X, vec *Y, vec *s, long columns,
                              const int64_t *shared, const int64_t *border_place, const loose_vec *right) {
    const long T = work->problem->periods, border = work->problem->border;
    const long links = work->problem->links, wide = work->size + 1;
    long *slot = work->slots;
    vec *e = s + NK * columns, *schur = work->schur;
    const int dense = NB == 1 && BORDERED == 1; /* so that a column is its own slot */
    if (!dense) {
        FOR(t, T) EACH(b, NB) slot[t * NB + b] = t * border + border_place[b];
        FOR(r, links + 1) slot[T * NB + r] = T * border + r;
    }
#define SLOT(j) (dense ? (j) : slot[j])
/* The column of a dated border unknown; after the last period it is one of the first links. */
#define AT(p, t) ((t) + OWN(pair_shift)[p] < 0 ? -1 \
    : (t) + OWN(pair_shift)[p] < T ? ((t) + OWN(pair_shift)[p]) * NB + OWN(pair_unknown)[p] \
    : links ? T * NB + border_place[OWN(pair_unknown)[p]] : -1)

    TABLE(gain, NS + NO + 1, NK + 1, AT_GAIN); /* of the states and the shares, from s */
    TABLE(onward, NS + NK + 1, NK + 1, AT_ONWARD);
    EACH(i, NS) EACH(k, NK) onward[i][k] = all(0);
    FOR(j, NS * columns) e[j] = all(0);
    FOR(t, T) {
        TABLE(carry, NS + NO + 1, RIGHT, AT_CARRY);
        vec *out[NO + 1];
        EACH(i, NS) EACH(j, RIGHT) carry[i][j] = -UNPACK(X[t * KEPT + OWN(state)[i] * RIGHT + j]);
        EACH(o, NO) EACH(j, RIGHT) carry[NS + o][j] = Y[(t * NO + o) * RIGHT + j];
        EACH(o, NO) out[o] = schur + (t * border + shared[o]) * wide;
#define RESPOND(from, to) \
        for (long j = from, end = to; j < end; j++) { \
            vec in[NS + 1]; \
            EACH(k, NS) in[k] = e[j * NS + k]; \
            EACH(i, NS + NO) { \
                vec *target = i < NS ? e + j * NS + i : out[i - NS] + SLOT(j); \
                vec sum = i < NS ? carry[i][0] * in[0] : *target + carry[i][0] * in[0]; \
                EACH(k, NS - 1) sum += carry[i][k + 1] * in[k + 1]; \
                *target = sum; \
            } \
        }
        if (NS) {
            RESPOND(0, t < T - 1 ? (t + 2) * NB : columns - 1)
            RESPOND(columns - 1, columns)
        }
        EACH(p, NP + 1) {
            long j = p < NP ? AT(p, t) : columns - 1;
            if (j < 0) continue;
            EACH(i, NS) e[j * NS + i] += carry[i][NS + NK + p];
            EACH(o, NO) out[o][SLOT(j)] += carry[NS + o][NS + NK + p];
        }
        EACH(i, NS + NO) EACH(k, NK) {
            gain[i][k] = carry[i][NS + k];
            EACH(m, NS) gain[i][k] += carry[i][m] * onward[m][k];
        }
        EACH(o, NO) EACH(k, NK) Y[(t * NO + o) * RIGHT + NS + k] = gain[NS + o][k];
        const stored *Z = X + t * KEPT + N * RIGHT;
        if (NK && t < T - 1) EACH(i, NS) EACH(k, NK + NP) {
            vec sum = gain[i][0] * UNPACK(Z[k]);
            EACH(l, NK - 1) sum += gain[i][l + 1] * UNPACK(Z[(l + 1) * (NK + NP) + k]);
            if (k < NK) onward[i][k] = sum;
            else if (AT(k - NK, t + 1) >= 0) e[AT(k - NK, t + 1) * NS + i] += sum;
        }
    }
    FOR(r, links) FOR(j, columns) EACH(i, NS) {
        vec dx = e[j * NS + i];
        EACH(k, NK) dx += gain[i][k] * s[k * columns + j];
        schur[(T * border + r) * wide + SLOT(j)] -= right[r * NS + i] * dx;
    }

    if (NK && NO) for (long t = T - 1; t >= 0; t--) {
        const stored *Z = X + (t ? t - 1 : 0) * KEPT + N * RIGHT;
        vec *out[NO + 1];
        EACH(o, NO) out[o] = schur + (t * border + shared[o]) * wide;
        EACH(o, NO) EACH(k, NK) gain[o][k] = Y[(t * NO + o) * RIGHT + NS + k];
        EACH(l, NK) EACH(k, NK) onward[l][k] = UNPACK(Z[l * (NK + NP) + k]);
        for (long j = t * NB; j < columns - 1; j++) {
            vec in[NK + 1];
            EACH(k, NK) in[k] = s[k * columns + j];
            EACH(o, NO) {
                vec sum = out[o][SLOT(j)];
                EACH(k, NK) sum += gain[o][k] * in[k];
                out[o][SLOT(j)] = sum;
            }
            EACH(l, NK) {
                vec sum = onward[l][0] * in[0];
                EACH(k, NK - 1) sum += onward[l][k + 1] * in[k + 1];
                s[l * columns + j] = sum;
            }
        }
        EACH(l, NK) EACH(p, NP) if (AT(p, t) >= 0) s[l * columns + AT(p, t)] += UNPACK(Z[l * (NK + NP) + NK + p]);
    }
}

/* Given the border's step, take one block's. */
static APART void OWN(step_one)(Work *work, const Table *table, stored *factors, long member) {
    const long T = work->problem->periods, links = work->problem->links;
    const long border = work->problem->border;
    const mask advance = work->advance, retreat = work->retreat;
    const vec *border_step = work->step;
    vec *s = work->scratch;
    MEMBER
#define BORDER_STEP(p, t) (AT(p, t) < 0 ? all(0) \
    : border_step[((t) + OWN(pair_shift)[p]) * border + border_place[OWN(pair_unknown)[p]]])
    EACH(l, NK) {
        vec sum = all(0);
        FOR(r, links) sum += UNPACK(X[T * KEPT + l * links + r]) * border_step[T * border + r];
        s[(T - 1) * NK + l] = sum;
    }
    if (NK) for (long t = T - 2; t >= 0; t--) EACH(l, NK) {
        const stored *z = X + t * KEPT + N * RIGHT + l * (NK + NP);
        vec sum = all(0);
        EACH(p, NP) sum += UNPACK(z[NK + p]) * BORDER_STEP(p, t + 1);
        EACH(k, NK) sum += UNPACK(z[k]) * s[(t + 1) * NK + k];
        s[t * NK + l] = sum;
    }
    vec in[RIGHT], dy[N + 1];
    stored *taken[N + 1];
    EACH(i, N) taken[i] = ROW(work, taken, column[i]);
    EACH(j, NS) in[j] = all(0);
    FOR(t, T) {
        EACH(l, NK) in[NS + l] = s[t * NK + l];
        EACH(p, NP) in[NS + NK + p] = BORDER_STEP(p, t);
        EACH(i, N) {
            const stored *x = X + t * KEPT + i * RIGHT;
            dy[i] = -UNPACK(x[RIGHT - 1]);
            EACH(j, RIGHT - 1) dy[i] -= UNPACK(x[RIGHT - 2 - j]) * in[RIGHT - 2 - j];
            move(advance, retreat, y[i] + t, taken[i] + t, dy[i], OWN(positive)[i]);
        }
        EACH(j, NS) in[j] = dy[OWN(state)[j]];
    }
}

static void OWN(step)(Work *work, const Table *table, stored *factors) {
    FOR(member, table->members) OWN(step_one)(work, table, factors, member);
}

/* Add the blocks' states into the links of the terminal rule. */
static void OWN(link)(Work *work, const Table *table, stored *factors) {
    const long T = work->problem->periods, links = work->problem->links;
    if (NS && BORDERED) FOR(member, table->members) {
        MEMBER
        FOR(r, links) FOR(j, NS) work->links[r] += right[r * NS + j] * y[OWN(state)[j]][T - 1];
    }
}

static APART void OWN(fill_runs)(const Work *work, vec *const *y, const CONSTANT *c, vec *runs) {
    const long T = work->problem->periods;
    RUNS
}

/* Make a block ready to evaluate: take its step, set its unknowns after the last period, and
   take its logarithms and exponentials. */
#define READY \
    if (work->pending) OWN(step_one)(work, table, factors, member); \
    FOR(f, NF) { \
        vec sum = work->offsets[column[OWN(forward)[f]]]; \
        FOR(j, NS) sum += own[f * NS + j] * y[OWN(state)[j]][T - 1]; \
        FOR(r, links) sum += left[f * links + r] * work->links[r]; \
        y[OWN(forward)[f]][T] = sum; \
    } \
    vec *runs = work->scratch + TABLES; \
    if (NR) OWN(fill_runs)(work, y, c, runs); \
    const vec *forcing = work->forcing; \
    Norms norms = work->norms;

/* Ask for the next block's data while this one computes. A line holds several periods of a row. */
#define LOOK_AHEAD \
    const int64_t *next = column + (member + 1 < table->members) * PLACES; \
    const char *next_factors = (const char *)(X + T * KEPT + NK * links); \
    if (BORDERED && !TAPED) { \
        FOR(i, NV) for (long t = 0; t < T; t += 64 / sizeof(vec)) __builtin_prefetch(ROW(work, values, next[i]) + t, 0, 2); \
    }
#define FETCH_AHEAD \
    if (BORDERED && !TAPED) { \
        EACH(i, (long)(KEPT * sizeof(stored) + 63) / 64) \
            __builtin_prefetch(next_factors + t * KEPT * sizeof(stored) + 64 * i, 0, 2); \
    }

/* Evaluate residuals and derivatives, and eliminate each block's unknowns. */
static void OWN(factor)(Work *work, const Table *table, stored *factors) {
    const Problem *problem = work->problem;
    const long T = problem->periods, links = problem->links, columns = NB * T + links + 1;
    vec *Y = work->scratch + TABLES + NR * (T + 2), *s = Y + T * NO * RIGHT;
    FOR(member, table->members) {
        MEMBER
        READY
        LOOK_AHEAD
        TABLE(later, NF + 1, RIGHT, AT_LATER);
        for (long t = T - 1; t >= 0; t--) {
            TABLE(A, N + NO + 1, WIDE, 0);
            TABLE(lead, NL + 1, NF + 1, AT_LEAD);
            EACH(i, N + NO) EACH(j, WIDE) A[i][j] = all(0);
            EACH(l, NL) EACH(f, NF) lead[l][f] = all(0);
            FETCH_AHEAD
            { DERIVATIVES }
            if (forcing) EACH(i, N) A[i][WIDE - 1] += forcing[equation[i] * T + t];
            EACH(i, N) note(&norms, A[i][WIDE - 1] * WEIGHT(equation[i], t));
            EACH(o, NO) work->shares[t * problem->border + shared[o]] += COUNTED(A[N + o][WIDE - 1]);

            stored *here = X + t * KEPT;
            EACH(l, NL) {
                vec g[RIGHT];
                EACH(j, RIGHT) g[j] = all(0);
                if (t < T - 1) {
                    EACH(f, NF) if (N <= SMALL || any(lead[l][f] != 0.))
                        EACH(j, RIGHT) g[j] -= lead[l][f] * later[f][j];
                } else {
                    EACH(f, NF) EACH(j, NS) g[j] += lead[l][f] * own[f * NS + j];
                    if (NK) {
                        vec *last = s + l * columns;
                        FOR(j, columns) last[j] = all(0);
                        EACH(f, NF) FOR(r, links) last[T * NB + r] += lead[l][f] * left[f * links + r];
                    }
                }
                EACH(j, NS) A[OWN(lead_row)[l]][OWN(state)[j]] += g[j];
                A[OWN(lead_row)[l]][WIDE - 1] += g[RIGHT - 1];
                if (NK) {
                    A[OWN(lead_row)[l]][N + NS + l] = all(1);
                    EACH(j, NK + NP) here[N * RIGHT + l * (NK + NP) + j] = PACK(g[NS + j]);
                    if (t == T - 1) FOR(r, links)
                        X[T * KEPT + l * links + r] = PACK(s[l * columns + T * NB + r]);
                }
            }
#define KEEP(solved, first) \
            EACH(i, N) EACH(j, RIGHT) here[i * RIGHT + j] = PACK(solved[i][first + j]); \
            EACH(f, NF) EACH(j, RIGHT) later[f][j] = solved[OWN(forward)[f]][first + j]; \
            EACH(o, NO) EACH(j, RIGHT) Y[(t * NO + o) * RIGHT + j] = COUNTED(solved[N + o][first + j]);
#if IN_REGISTERS
            vec solved[N + NO + 1][RIGHT], growth = all(0);
            EACH(i, N + NO) EACH(j, RIGHT) solved[i][j] = all(0);
            { ELIMINATION }
            const mask unsafe = ~(growth < LARGEST_GROWTH);
            if (__builtin_expect(any(unsafe), 0)) {
                vec(*again)[WIDE] = (vec(*)[WIDE])work->scratch;
                EACH(i, N + NO) EACH(j, WIDE) again[i][j] = A[i][j];
                eliminate(&again[0][0], N, N + NO, WIDE);
                EACH(i, N + NO) EACH(j, RIGHT) solved[i][j] = pick(unsafe, again[i][N + j], solved[i][j]);
            }
            KEEP(solved, 0)
#else
            eliminate(&A[0][0], N, N + NO, WIDE);
            KEEP(A, N)
#endif
        }
        work->norms = norms;
        if (BORDERED && (NO || (NS && links))) OWN(couple)(work, X, Y, s, columns, shared, border_place, right);
    }
}

/* Evaluate residuals, the objective and the monitors. */
static void OWN(check)(Work *work, const Table *table, stored *factors) {
    const Problem *problem = work->problem;
    const long T = problem->periods, links = problem->links;
    FOR(member, table->members) {
        MEMBER
        READY
        LOOK_AHEAD
        for (long t = T - 1; t >= 0; t--) {
            vec f[N + NO + 1 + NM];
            EACH(i, N + NO + 1 + NM) f[i] = all(0);
            FETCH_AHEAD
            { RESIDUALS }
            if (forcing) EACH(i, N) f[i] += forcing[equation[i] * T + t];
            EACH(i, N) note(&norms, f[i] * WEIGHT(equation[i], t));
            EACH(o, NO) work->shares[t * problem->border + shared[o]] += COUNTED(f[N + o]);
            work->objective += COUNTED(f[N + NO]) * work->discounts[t];
            EACH(i, NM) work->doubt |= ~(f[N + NO + 1 + i] <= 0.);
        }
        work->norms = norms;
    }
}

#undef AT
#undef SLOT
#undef RESPOND
#undef WIDE
#undef RIGHT
#undef KEPT
#undef PLACES
#undef CLOSURE
#undef EACH
#undef AT_LEAD
#undef AT_LATER
#undef AT_CARRY
#undef AT_GAIN
#undef AT_ONWARD
#undef TABLES
#undef TABLE
#undef MEMBER
#undef CONSTANT
#undef COUNTED
#undef BORDER_STEP
#undef READY
#undef KEEP
#undef LOOK_AHEAD
#undef FETCH_AHEAD
