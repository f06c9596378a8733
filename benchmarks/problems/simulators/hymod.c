/* HYMOD as spotpy states it: a soil store with a Pareto distribution of capacities, which drains
 * into one slow reservoir and a chain of three quick ones. packaged.py puts before this file:
 * DAYS, WARM_UP, LITRES_PER_SECOND, RAIN and DEMAND.
 */
static void simulate(const double *x, double *flow) {
    double cmax = x[0], power = x[1] + 1, alpha = x[2], slow_rate = x[3], quick_rate = x[4];
    double capacity = cmax / power, soil = 0, slow = 0, quick[3] = {0};
    for (int day = 0; day < DAYS; day++) {
        double runoff = 0;
        if (RAIN[day] > 0) {
            double dry = pow(fabs(1 - soil / capacity), 1 / power) - RAIN[day] / cmax;
            double wetted = capacity * (1 - pow(fmax(dry, 0), power));
            runoff = fmax(RAIN[day] - (wetted - soil), 0);
            soil = wetted;
        }
        soil = fmax(soil * (1 - DEMAND[day] / capacity), 0);
        double passed = alpha * runoff;
        for (int i = 0; i < 3; i++) {
            quick[i] += passed;
            passed = quick_rate * quick[i];
            quick[i] -= passed;
        }
        slow += (1 - alpha) * runoff;
        if (day >= WARM_UP) flow[day - WARM_UP] = (slow_rate * slow + passed) * LITRES_PER_SECOND;
        slow *= 1 - slow_rate;
    }
}
