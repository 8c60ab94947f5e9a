// One pass over dense rows, which are never widened in memory.
//
// A block copies a tile of rows, as they are stored, to shared memory. A thread for each row then
// finds that row's share in each class, by the RULE. If SUMMED, a thread for each item adds up the
// classes' sums in registers. A block serves one start of one problem, and every `parts`-th tile.
// It writes its sums once, and total.cu adds the parts in a fixed order. So there are no atomics,
// and the digits repeat.
//
// A tile has WIDTH of the J items, and registers hold G of the K classes. If that is not all of
// them, a rule that scores goes through these chunks and groups in turn, and a second launch makes
// the sums, with a block for each chunk and group.
//
// shapes.py defines these constants, and also:
//
//   stored, real         the type of the rows, and the one to compute in
//   F, FEATURES          the number of features, and their expressions in the names of `cell`
//   RANK                 of the projection through which distances are measured, or 0 for none
//   PITCH, SHARES_PITCH  the values from one row to the next, in `tile` and in `shares`
//   GAPS, FILLED         whether NaN is no answer; or else is to be filled from a profile
//   FRAMED               whether the rows have a scale or a shift
//   SIZED, COUNTED       whether each class's weight is added up; and also its weight on each item
//   GREATEST             whether the greatest of each feature takes the place of its sum

enum Rule {
  // These score each row in each class, by its products with `vectors`.
  PRODUCTS,  // the scores are the shares
  NEAREST,   // the nearest centre has it all
  BAYES,     // the shares are the posterior
  OWN,       // only the score in the class of the row's label matters
  // These are told the shares.
  ALL,      // one class has all rows
  WEIGHTY,  // the same, but rows without weight are passed over, whatever they hold
  LABELS,
  SHARES,
  ITEMS,  // a row's share in "class" k is its answer to item k, which gives X'WX
};

struct Arguments {
  View<const stored> rows;  // (B, n, J)
  View<const real> weights;  // (B, n), or null
  View<const real> scale, shift;  // (B, 1, 1) and (B, 1, J); either may be null
  View<const int> filling_labels;  // (B, n, 1): if FILLED, whose profile fills a row's gaps
  View<const real> profiles;  // (B, ·, J)
  View<const real> vectors;  // (B, S x K, F x J)
  View<const real> offsets;  // (B, S x K, J), or null: taken off a score for each answer
  View<const real> constants;  // (B, S, K), or null: added to the scores
  View<const real> projection;  // (B, RANK, J): distances are measured in its image
  // The rule writes any of these that is not null, or reads the one that it goes by.
  View<int> labels;  // (B, S, n)
  View<real> least;  // (B, S, n): the squared distance to the nearest centre; or the OWN score
  View<real> values;  // (B, S x K, n): the scores, distances or shares
  View<double> partial;  // (parts, ·): see `Record`
  long long n, problems, starts, parts;
  long long only_answering;  // whether a row without answers loses the shares that it is told
};

using Reduce = Reduction<GREATEST>;

constexpr Rule RULE = Rule::RULE_NAME;
constexpr bool SCORED = RULE <= OWN;
constexpr int CHUNKS = (J + WIDTH - 1) / WIDTH, GROUPS = (K + G - 1) / G;
constexpr int P = F + COUNTED;  // planes: the features, and if COUNTED then 1 for an answer
constexpr int DEPTH = RANK ? RANK : 1, LINES = G * DEPTH;  // products for a class, and for a group
constexpr int TEAMS = THREADS / WIDTH;  // that share out a tile's rows, with a thread for each item
constexpr real ROUNDING = ROUNDING_EPSILONS * (sizeof(real) == 4 ? 0x1p-23 : 0x1p-52);
static_assert(RULE != BAYES || GROUPS == 1, "the posterior needs all scores at once");
static_assert(RULE != ITEMS || CHUNKS == 1, "the shares come from the whole row");

__shared__ stored tile[THREADS * PITCH];
__shared__ real shifts[WIDTH];
__shared__ __align__(16) real table[WIDTH * P * LINES];  // each item's factors, for each plane
__shared__ real bias[K];  // what a score has whatever the answers
__shared__ __align__(16) real shares[THREADS * SHARES_PITCH];

// The problem and the start that a block serves, and where it is among their rows.
struct Site {
  int problem, start;
  long long first_row;
  int height;  // of the tile
  int first_item, first_class;
  real scale;

  __device__ int width() const { return CHUNKS == 1 ? J : min(WIDTH, J - first_item); }
  __device__ bool has_class(int g) const { return K % G == 0 || first_class + g < K; }
  __device__ long long line(int k) const { return (long long)start * K + k; }
  __device__ long long own_row() const { return first_row + threadIdx.x; }
};

// Cells

struct Cell {
  real planes[P];
  real x;
  bool answered;
};

__device__ inline Cell cell(const Arguments &a, const Site &at, int row, int item) {
  const real raw = real(tile[row * PITCH + item]), shift = FRAMED ? shifts[item] : 0;
  const bool answered = !GAPS || raw == raw;
  real x = !answered ? 0 : FRAMED ? raw * at.scale - shift : raw;
  if (FILLED && raw != raw) {
    const int label = a.filling_labels(at.problem, at.first_row + row, 0);
    x = label < 0 ? 0 : a.profiles(at.problem, label, at.first_item + item);
  }
  Cell found = {{FEATURES}, x, answered};
  if (COUNTED) found.planes[P - 1] = answered;
  return found;
}

// Neighbouring threads read neighbouring cells, whether those lie by rows or by columns.
__device__ inline void load_tile(const Arguments &a, const Site &at) {
  const int t = threadIdx.x;
  const bool by_columns = a.rows.strides[1] < a.rows.strides[2];
#pragma unroll 8
  for (int turn = 0; turn < WIDTH; ++turn) {
    const unsigned i = turn * THREADS + t;
    const int row = by_columns ? t : i / WIDTH, item = by_columns ? turn : i % WIDTH;
    if (row < at.height && item < at.width())
      tile[row * PITCH + item] = a.rows(at.problem, at.first_row + row, at.first_item + item);
  }
  if (FRAMED && t < at.width()) shifts[t] = a.shift ? a.shift(at.problem, 0, at.first_item + t) : 0;
}

// Scores. The greatest is the best, so a centre c scores 2 x·c - |c|².

// What plane p of item j adds to the r-th product of class k. Plane F is 1 for an answer.
__device__ inline real factor(const Arguments &a, const Site &at, int k, int r, int p, int j) {
  if (RULE != NEAREST) {
    if (p < F) return a.vectors(at.problem, at.line(k), (long long)p * J + j);
    return a.offsets ? -a.offsets(at.problem, at.line(k), j) : 0;
  }
  const real center = a.vectors(at.problem, at.line(k), j);
  if (RANK) return a.projection(at.problem, r, j) * (p < F ? 1 : -center);
  return p < F ? 2 * center : -center * center;
}

__device__ inline void load_table(const Arguments &a, const Site &at) {
  for (int i = threadIdx.x; i < WIDTH * P * LINES; i += THREADS) {
    const int item = i % WIDTH, p = i / WIDTH % P, line = i / (WIDTH * P), g = line / DEPTH;
    const bool exists = item < at.width() && at.has_class(g);
    table[(item * P + p) * LINES + line] =
        exists ? factor(a, at, at.first_class + g, line % DEPTH, p, at.first_item + item) : 0;
  }
}

__device__ inline void load_bias(const Arguments &a, const Site &at) {
  for (int k = threadIdx.x; k < K; k += THREADS) {
    double sum = a.constants ? a.constants(at.problem, at.start, k) : 0;
    if (!COUNTED && (RULE == NEAREST || a.offsets))
      for (int j = 0; j < J; ++j) sum += factor(a, at, k, 0, F, j);
    bias[k] = sum;
  }
}

// What a thread knows of its row.
struct Row {
  real products[LINES], scores[G];  // for the present group; the scores become the shares
  real length, best;
  int answers, label;

  __device__ bool is_silent() const { return GAPS && answers == 0; }

  __device__ real squared_distance(real score) const {
    if (RANK) return -score;
    return length - score < ROUNDING * length ? 0 : length - score;
  }
};

__device__ inline void add_products(const Arguments &a, const Site &at, Row &row) {
#pragma unroll(P * LINES <= 32 ? 4 : 1)
  for (int item = 0; item < at.width(); ++item) {
    const Cell c = cell(a, at, threadIdx.x, item);
    if (at.first_class == 0) row.length += c.x * c.x, row.answers += c.answered;
#pragma unroll
    for (int i = 0; i < P * LINES; ++i)
      row.products[i % LINES] += c.planes[i / LINES] * table[item * P * LINES + i];
  }
}

// Turn a group's products into scores, and keep the best so far.
__device__ inline void finish_group(const Arguments &a, const Site &at, Row &row) {
#pragma unroll
  for (int g = 0; g < G; ++g) {
    if (!at.has_class(g)) continue;
    const int k = at.first_class + g;
    real score = RANK ? 0 : row.products[g] + bias[k];
#pragma unroll
    for (int r = 0; r < RANK; ++r) score -= row.products[g * RANK + r] * row.products[g * RANK + r];
    row.scores[g] = score;
    if (RULE == OWN ? k == a.labels(at.problem, at.start, at.own_row()) : score > row.best)
      row.best = score, row.label = k;
    if (RULE != BAYES && a.values)
      a.values(at.problem, at.line(k), at.own_row()) =
          RULE == NEAREST ? sqrt(row.squared_distance(score)) : score;
  }
}

__device__ inline Row scored_row(const Arguments &a, Site at) {
  const bool has_row = threadIdx.x < at.height;
  Row row = {};
  row.best = -infinity();
  for (at.first_class = 0; at.first_class < K; at.first_class += G) {
#pragma unroll
    for (int i = 0; i < LINES; ++i) row.products[i] = 0;
    for (at.first_item = 0; at.first_item < J; at.first_item += WIDTH) {
      // Wait until all have finished with what shared memory holds.
      __syncthreads();
      if (CHUNKS > 1 || at.first_class == 0) load_tile(a, at);
      if (CHUNKS * GROUPS > 1) load_table(a, at);
      // Wait for the tile and the table.
      __syncthreads();
      if (has_row) add_products(a, at, row);
    }
    if (has_row) finish_group(a, at, row);
  }
  return row;
}

// Shares

// A thread's weighted sums over its rows.
struct Tallies {
  real sizes[G], won[G];
  double objective, entropy;
};

// A weight of 0 silences even an overflow.
__device__ inline real weighed(real weight, real value) { return weight > 0 ? weight * value : 0; }

// Replace the scores by the posterior.
__device__ inline void bayes(Row &row, real weight, Tallies &tallies) {
  real total = 0, surprise = 0;
#pragma unroll
  for (int k = 0; k < G; ++k) {
    const real behind = row.scores[k] - row.best;
    row.scores[k] = exp(behind);
    total += row.scores[k], surprise -= row.scores[k] * behind;
  }
  const real inverse = 1 / total, logarithm = log(total);
  tallies.objective += weighed(weight, logarithm + row.best);
  tallies.entropy += weighed(weight, logarithm + surprise * inverse);
#pragma unroll
  for (int k = 0; k < G; ++k) {
    row.scores[k] *= inverse;
    tallies.won[k] += weighed(weight, k == row.label);
  }
}

// Replace the scores by the shares, and write what is kept of the row. Returns its weight.
__device__ inline real decide(const Arguments &a, const Site &at, Row &row, Tallies &tallies) {
  const long long i = at.own_row();
  const real weight = row.is_silent() ? 0 : a.weights ? a.weights(0, at.problem, i) : 1;
  if (RULE == OWN) {
    a.least(at.problem, at.start, i) = row.best > 0 ? row.best / sqrt(real(row.answers)) : 0;
  } else if (a.labels) {
    a.labels(at.problem, at.start, i) = row.is_silent() ? -1 : row.label;
  }
  if (RULE == NEAREST) {
    const real distance = row.squared_distance(row.best);
    tallies.objective += weighed(weight, distance);
    if (a.least) a.least(at.problem, at.start, i) = distance;
#pragma unroll
    for (int k = 0; k < G; ++k) row.scores[k] = k == row.label;
  }
  if (RULE == BAYES) bayes(row, weight, tallies);
  if (RULE == BAYES && a.values) {
    // One pointer moves along, since an address for each class would crowd the registers.
    real *to = &a.values(at.problem, at.line(0), i);
#pragma unroll
    for (int k = 0; k < G; ++k, to += a.values.strides[1]) *to = row.scores[k];
  }
  return weight;
}

__device__ inline bool has_answers(const Arguments &a, const Site &at) {
  for (int j = 0; j < J; ++j) {
    const real raw = real(a.rows(at.problem, at.own_row(), j));
    if (raw == raw) return true;
  }
  return false;
}

// For a rule that is told the shares: put them in the place of the scores. Returns the weight.
__device__ inline real look_up(const Arguments &a, const Site &at, Row &row) {
  const long long i = at.own_row();
#pragma unroll
  for (int g = 0; g < G; ++g) {
    const int k = at.first_class + g;
    row.scores[g] = !at.has_class(g)  ? 0
                    : RULE == LABELS ? k == a.labels(at.problem, at.start, i)
                    : RULE == SHARES ? a.values(at.problem, at.line(k), i)
                    : RULE == ITEMS  ? cell(a, at, threadIdx.x, k).x
                                     : 1;
  }
  if (GAPS && a.only_answering && !has_answers(a, at)) return 0;
  return a.weights ? a.weights(0, at.problem, i) : 1;
}

// Sums

// A thread's sums for one item. In float32 each tile is added up apart, which keeps the digits.
struct Sums {
  real of[G][P];

  __device__ void clear() {
#pragma unroll
    for (int i = 0; i < G * P; ++i) of[i / P][i % P] = Reduce::of_nothing();
  }

  __device__ void add_rows(const Arguments &a, const Site &at) {
    const int item = threadIdx.x % WIDTH, team = threadIdx.x / WIDTH;
    if (team >= TEAMS || item >= at.width()) return;
#pragma unroll 2
    for (int row = team; row < at.height; row += TEAMS) {
      const real *share = shares + row * SHARES_PITCH;
      if (RULE == WEIGHTY && !(share[0] > 0)) continue;
      const Cell c = cell(a, at, row, item);
#pragma unroll
      for (int i = 0; i < G * P; ++i) {
        const int g = i / P, p = i % P;
        of[g][p] = Reduce::of(of[g][p], GREATEST ? c.planes[p] : share[g] * c.planes[p]);
      }
    }
  }

  __device__ void add_tile(const Arguments &a, const Site &at) {
    if (sizeof(real) == 8) return add_rows(a, at);
    Sums of_tile;
    of_tile.clear();
    of_tile.add_rows(a, at);
#pragma unroll
    for (int i = 0; i < G * P; ++i)
      of[i / P][i % P] = Reduce::of(of[i / P][i % P], of_tile.of[i / P][i % P]);
  }
};

// One part's results lie field after field, each for all B x S sets of classes. A launch has only
// the fields that its rule makes, as `Tiling.fields` lists them.
struct Record {
  double *next;
  long long sets, set;

  // Where this set's values of the next field go.
  __device__ double *field(long long size) {
    double *const own = next + set * size;
    next += sets * size;
    return own;
  }
};

__device__ inline void write_tally(double *to, double own, bool wanted = true) {
  const double sum = Reduce::across_teams(own, 1, THREADS);
  if (threadIdx.x == 0 && wanted) *to = sum;
}

__device__ inline void write_sums(Record &record, const Site &at, const Sums &sums,
                                  const Tallies &tallies) {
  double *const totals = record.field((long long)K * F * J);
  double *const sizes = record.field(SIZED ? K : 0);
  double *const answers = record.field(!SIZED ? 0 : COUNTED ? (long long)K * J : K);
  const int item = at.first_item + threadIdx.x;
#pragma unroll
  for (int i = 0; i < G * P; ++i) {
    const int g = i / P, p = i % P;
    const long long k = at.first_class + g;
    const double sum = Reduce::across_teams(sums.of[g][p], WIDTH, TEAMS);
    if (threadIdx.x < at.width() && at.has_class(g))
      (p < F ? totals[(k * F + p) * J + item] : answers[k * J + item]) = sum;
  }
#pragma unroll
  for (int g = 0; g < (SIZED ? G : 0); ++g) {
    const int k = at.first_class + g;
    const bool wanted = at.has_class(g) && at.first_item == 0;
    write_tally(sizes + k, tallies.sizes[g], wanted);
    if (!COUNTED && threadIdx.x == 0 && wanted) answers[k] = sizes[k];
  }
}

__device__ inline void write_objective(Record &record, const Tallies &tallies) {
  write_tally(record.field(1), tallies.objective);
  if (RULE != BAYES) return;
  write_tally(record.field(1), tallies.entropy);
  double *const won = record.field(K);
#pragma unroll
  for (int k = 0; k < G; ++k) write_tally(won + k, tallies.won[k]);
}

// Blocks that read the same tiles have neighbouring numbers, so that the cache serves all but one.
extern "C" __global__ void __launch_bounds__(THREADS, 1) sweep(const Arguments a) {
  constexpr unsigned SLABS = SCORED ? 1 : CHUNKS * GROUPS;
  const unsigned starts = a.starts, sets = a.problems * starts;
  const unsigned slab = blockIdx.x % SLABS, set = blockIdx.x / SLABS % sets;
  const unsigned part = blockIdx.x / SLABS / sets;
  Site at = {int(set / starts), int(set % starts)};
  at.first_class = slab % GROUPS * G, at.first_item = slab / GROUPS * WIDTH;
  at.scale = FRAMED && a.scale ? a.scale(at.problem, 0, 0) : 1;
  if (SCORED && !RANK) load_bias(a, at);
  if (SCORED && CHUNKS * GROUPS == 1) load_table(a, at);

  Tallies tallies = {};
  Sums sums;
  sums.clear();
  for (at.first_row = part * THREADS; at.first_row < a.n; at.first_row += a.parts * THREADS) {
    at.height = min(a.n - at.first_row, (long long)THREADS);
    Row row;
    if (SCORED) {
      row = scored_row(a, at);
    } else {
      // Wait until all have finished with the last tile.
      __syncthreads();
      load_tile(a, at);
      if (RULE == ITEMS) {
        // Wait for the tile, from which the shares come.
        __syncthreads();
      }
    }
    if (threadIdx.x < at.height) {
      const real weight = SCORED ? decide(a, at, row, tallies) : look_up(a, at, row);
#pragma unroll
      for (int g = 0; g < (SUMMED ? G : 0); ++g) {
        const real share = weighed(weight, row.scores[g]);
        shares[threadIdx.x * SHARES_PITCH + g] = share, tallies.sizes[g] += share;
      }
    }
    if (SUMMED) {
      // Wait for the shares.
      __syncthreads();
      sums.add_tile(a, at);
    }
  }

  Record record = {&a.partial(0, part, 0), sets, set};
  if (SUMMED) write_sums(record, at, sums, tallies);
  if (RULE == NEAREST || RULE == BAYES) write_objective(record, tallies);
}
