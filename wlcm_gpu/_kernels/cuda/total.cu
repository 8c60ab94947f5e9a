// Reduce the parts that a sweep's blocks have written. The caller defines GREATEST.

struct Arguments {
  View<const double> partial;  // (parts, count)
  View<double> whole;          // (count)
  long long parts, count;
};

constexpr int COLUMNS = 32, TEAMS = THREADS / COLUMNS;  // of a block

extern "C" __global__ void __launch_bounds__(THREADS) total(const Arguments a) {
  using Reduce = Reduction<GREATEST>;
  const int team = threadIdx.x / COLUMNS;
  const long long column = (long long)blockIdx.x * COLUMNS + threadIdx.x % COLUMNS;
  double value = Reduce::of_nothing();
  if (column < a.count)
    for (long long part = team; part < a.parts; part += TEAMS)
      value = Reduce::of(value, a.partial(0, part, column));
  value = Reduce::across_teams(value, COLUMNS, TEAMS);
  if (team == 0 && column < a.count) a.whole(0, 0, column) = value;
}
