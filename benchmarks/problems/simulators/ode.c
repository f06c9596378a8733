/* Solves a PEtab model. sbml.py puts before this file:
 *   N, the number of states, of which the last is time; CONSTANTS; CONDITIONS; LINEAR;
 *   start(x, condition, c, y), slope(c, y, f), jacobian(c, y, J), observe(formula, c, y);
 *   and, for the measurements in order of condition and time, FIRST (by condition), TIME,
 *   FORMULA and COLUMN.
 */
#define EACH(i) for (int i = 0; i < N; i++)

#if LINEAR

/* With a norm below 1/8, the first term left out is under 3e-16. */
#define TAYLOR_TERMS 9

typedef struct { double gap, propagator[N][N]; } Solver;

static void multiply(double A[N][N], double B[N][N], double into[N][N]) {
    double C[N][N] = {{0}};
    EACH(i) EACH(k) EACH(j) C[i][j] += A[i][k] * B[k][j];
    memcpy(into, C, sizeof C);
}

/* Multiply by the matrix exponential, from scaling and squaring. Equal gaps share it. */
static int advance(Solver *solver, const double *c, double *y, double end) {
    double gap = end - y[N - 1], (*P)[N] = solver->propagator, moved[N] = {0};
    if (fabs(gap - solver->gap) > 1e-12 * gap) {
        double A[N][N] = {{0}}, norm = 0;
        int squarings;
        jacobian(c, y, A);
        EACH(i) EACH(j) norm += fabs(A[i][j]) * gap;
        if (!isfinite(norm)) return 0;
        frexp(fmax(8 * norm, 0.5), &squarings);
        double h = ldexp(gap, -squarings);
        EACH(i) EACH(j) P[i][j] = i == j;
        for (int term = TAYLOR_TERMS; term > 0; term--) {
            multiply(A, P, P);
            EACH(i) EACH(j) P[i][j] = (i == j) + P[i][j] * (h / term);
        }
        while (squarings--) multiply(P, P, P);
        solver->gap = gap;
    }
    EACH(i) EACH(j) moved[i] += P[i][j] * y[j];
    memcpy(y, moved, sizeof moved);
    y[N - 1] = end;
    return 1;
}

#else

/* RODAS, an L-stable Rosenbrock method of order 4 (Hairer and Wanner, 1996, section VI.4). */
#define GAMMA 0.25
static const double STAGE[6][5] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1},
};
static const double COUPLING[6][5] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054},
};
#define RELATIVE_TOLERANCE 1e-6
#define ABSOLUTE_TOLERANCE 1e-10
/* A solution that needs more steps than this has blown up, and the call fails. */
#define MOST_STEPS 10000

typedef struct { double h; int steps; } Solver;

/* LU with partial pivoting. The diagonal holds the pivots' reciprocals. */
static void factorise(double A[N][N], int *order) {
    EACH(i) order[i] = i;
    EACH(k) {
        int best = k;
        for (int i = k + 1; i < N; i++) if (fabs(A[i][k]) > fabs(A[best][k])) best = i;
        if (best != k) {
            EACH(j) { double held = A[k][j]; A[k][j] = A[best][j]; A[best][j] = held; }
            int held = order[k]; order[k] = order[best]; order[best] = held;
        }
        A[k][k] = 1 / A[k][k];
        for (int i = k + 1; i < N; i++) {
            if (A[i][k] == 0) continue;
            A[i][k] *= A[k][k];
            for (int j = k + 1; j < N; j++) A[i][j] -= A[i][k] * A[k][j];
        }
    }
}

static void solve(double A[N][N], const int *order, const double *b, double *x) {
    double z[N];
#pragma GCC unroll 16
    EACH(i) {
        z[i] = b[order[i]];
        for (int j = 0; j < i; j++) z[i] -= A[i][j] * z[j];
    }
#pragma GCC unroll 16
    for (int i = N - 1; i >= 0; i--) {
        for (int j = N - 1; j > i; j--) z[i] -= A[i][j] * z[j];
        z[i] *= A[i][i];
    }
    memcpy(x, z, sizeof z);
}

/* One step from y into next. Returns its estimated error, in units of the tolerance. */
static double step(const double *c, const double *y, double h, double end, double *next) {
    double A[N][N] = {{0}}, k[6][N], f[N], error = 0;
    int order[N];
    jacobian(c, y, A);
    EACH(i) EACH(j) A[i][j] = -A[i][j];
    EACH(i) A[i][i] += 1 / (GAMMA * h);
    factorise(A, order);
    for (int s = 0; s < 6; s++) {
        EACH(i) next[i] = y[i];
        for (int r = 0; r < s; r++) EACH(i) next[i] += STAGE[s][r] * k[r][i];
        /* An input may switch off at the end, and rounding must not cross it. */
        if (next[N - 1] > end) next[N - 1] = end;
        slope(c, next, f);
        for (int r = 0; r < s; r++) EACH(i) f[i] += COUPLING[s][r] / h * k[r][i];
        solve(A, order, f, k[s]);
    }
    EACH(i) {
        next[i] += k[5][i];
        double size = fabs(y[i]) > fabs(next[i]) ? fabs(y[i]) : fabs(next[i]);
        double scaled = k[5][i] / (ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * size);
        error += scaled * scaled;
    }
    return sqrt(error / N);
}

static int advance(Solver *solver, const double *c, double *y, double end) {
    if (solver->h == 0) solver->h = 1e-3 * end;
    while (y[N - 1] < end) {
        if (++solver->steps > MOST_STEPS) return 0;
        double left = end - y[N - 1], h = fmin(solver->h, left), next[N];
        double error = step(c, y, h, end, next);
        /* fmax ignores NaN, so a step that overflowed is cut fivefold. */
        double wanted = h * fmin(6, fmax(0.2, 0.9 / sqrt(sqrt(error))));
        solver->h = error <= 1 && h == left ? fmax(wanted, solver->h) : wanted;
        if (error <= 1) {
            next[N - 1] = h == left ? end : y[N - 1] + h;
            memcpy(y, next, sizeof next);
        }
    }
    return 1;
}

#endif

static void simulate(const double *x, double *outputs) {
    int solved = 1;
    for (int condition = 0; condition < CONDITIONS; condition++) {
        Solver solver = {0};
        double c[CONSTANTS], y[N];
        start(x, condition, c, y);
        for (int row = FIRST[condition]; row < FIRST[condition + 1]; row++) {
            if (solved && TIME[row] > y[N - 1]) solved = advance(&solver, c, y, TIME[row]);
            outputs[COLUMN[row]] = solved ? observe(FORMULA[row], c, y) : NAN;
        }
    }
}
