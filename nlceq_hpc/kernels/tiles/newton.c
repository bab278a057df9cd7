/* Solve a square system at many points. A tile stays in the cache from its first step to its last. */

enum { ADD = 2, SUB, NEG, MUL, DIV, EXP, LOG, SQRT, ABS, MAX, MIN, POSITIVE, SELECT, SIN, COS, ATAN, TANH,
       ERFC, POWER, MUL_ADD, MUL_SUB, SUB_MUL };

/* Operands are places in the memory, in bytes. */
typedef struct { uint32_t op, to, a, b, c; } Step;

typedef struct {
    int64_t steps, data, given, registers, constants, unknowns, reads;
    const Step *tape;
    const int64_t *results, *rows, *read;
    const double *least, *signs;
} System;

/* Fills the rows that the system is given, from the data. It is called before every step. */
typedef struct {
    int (*call)(const void *, const double *, const double *, const double *, long, const double *, double *, long, long, long);
    const void *structure;
    const double *first, *second, *shifts;
    int64_t shift_rows;
} Given;

#define AT(operand) ((Tile *)((char *)memory + (operand)))->v[u]
#define EACH(value) { Tile t; ACROSS t.v[u] = (value); ACROSS AT(s.to) = t.v[u]; break; }
#define SLOWLY(function) FOR(u, WIDE) AT(s.to) = function(AT(s.a)); break

static APART void run(const Step *step, long steps, Tile *memory) {
    for (const Step *end = step + steps; step < end; step++) {
        const struct { size_t op, to, a, b, c; } s = {step->op, step->to, step->a, step->b, step->c};
        switch (s.op) {
        case ADD: EACH(AT(s.a) + AT(s.b));
        case SUB: EACH(AT(s.a) - AT(s.b));
        case MUL: EACH(AT(s.a) * AT(s.b));
        case MUL_ADD: EACH(AT(s.a) * AT(s.b) + AT(s.c));
        case MUL_SUB: EACH(AT(s.a) * AT(s.b) - AT(s.c));
        case SUB_MUL: EACH(AT(s.c) - AT(s.a) * AT(s.b));
        case NEG: EACH(-AT(s.a));
        case DIV: EACH(AT(s.a) / AT(s.b));
        case EXP: EACH(vexp(AT(s.a)));
        case LOG: EACH(vlog(AT(s.a)));
        case SQRT: EACH(vsqrt(AT(s.a)));
        case ABS: EACH(vabs(AT(s.a)));
        case MAX: EACH(vmax(AT(s.a), AT(s.b)));
        case MIN: EACH(vmin(AT(s.a), AT(s.b)));
        case SELECT: EACH(vselect(AT(s.a), AT(s.b), AT(s.c)));
        case POSITIVE: SLOWLY(vpositive);
        case SIN: SLOWLY(vsin);
        case COS: SLOWLY(vcos);
        case ATAN: SLOWLY(vatan);
        case TANH: SLOWLY(vtanh);
        case ERFC: SLOWLY(verfc);
        }
    }
}

/* Take a share of the step, and give the whole step's squared length in the unknowns' own sizes.
   An unknown with a sign keeps a fifth of itself at least. */
INLINE void advance(const System *system, Tile *memory, const Tile *share, Tile *squares) {
    Tile length;
    fill(&length, 0);
    FOR(k, system->unknowns) {
        Tile *y = memory + system->rows[k];
        const vec least = all(system->least[k]), sign = all(system->signs[k]);
        ACROSS {
            const vec now = y->v[u], step = AT(system->results[k]), size = vabs(now);
            const vec moved = now - share->v[u] * step, relative = step / pick(size > least, size, least);
            length.v[u] += relative * relative;
            y->v[u] = pick(share->v[u] > 0., pick(sign * (moved - 0.2 * now) < 0., 0.2 * now, moved), now);
        }
    }
    PUT(*squares, length);
}

int tile_bytes(void) { return sizeof(Tile); }

enum { UNDAMPED = 3 };
#define LEAST_SHARE (1. / 16)

/* A point stops when its own step is short, so its answer owes nothing to its neighbours.
   `taken` gets its count of steps, or zero if it failed. */
int solve(const System *system, const Given *given, const double *constants, double *data, long stride,
          long count, const double *tolerance, long most, double *taken) {
    const long tiles = system->data + system->given + system->registers, shift_rows = given ? given->shift_rows : 0;
    Tile *memory = aligned_alloc(sizeof(Tile), (tiles + system->constants + shift_rows) * sizeof(Tile));
    if (!memory) return 1;
    Tile *rows = memory, *shifts = memory + tiles + system->constants;
    FOR(k, system->constants) fill(memory + tiles + k, constants[k]);
    const double wanted = *tolerance * *tolerance;
    int failed = 0;
    for (long first = 0; first < count && !failed; first += TILE) {
        const long left = count - first;
        FOR(k, system->reads) read_tile(rows + system->read[k], data + system->read[k] * stride + first, left);
        FOR(k, shift_rows) read_tile(shifts + k, given->shifts + k * count + first, left);
        Tile share, before, steps, length;
        fill(&share, 1), fill(&before, INFINITY), fill(&steps, 0);
        for (long number = 1, going = 1; going && number <= most; number++) {
            if (given)
                failed |= given->call(given->structure, given->first, given->second, (double *)rows, TILE,
                                      shift_rows ? (double *)shifts : 0, (double *)(rows + system->data), TILE, TILE, 0);
            run(system->tape, system->steps, memory);
            advance(system, memory, &share, &length);
            going = 0;
            ACROSS {
                const mask active = share.v[u] > 0., more = active & (length.v[u] > wanted);
                steps.v[u] = pick(active & (length.v[u] <= wanted), all(number), steps.v[u]);
                /* Whole steps can cycle between the sides of kinks. */
                vec next = share.v[u] * pick(length.v[u] < (1 - share.v[u] / 5) * before.v[u], all(1.5), all(0.5));
                next = number < UNDAMPED ? all(1) : vmax(vmin(next, all(1)), all(LEAST_SHARE));
                share.v[u] = pick(more, next, all(0)), going |= any(more);
            }
            PUT(before, length);
        }
        FOR(k, system->unknowns) write_tile(data + system->rows[k] * stride + first, left, rows + system->rows[k]);
        write_tile(taken + first, left, &steps);
    }
    free(memory);
    return failed;
}
