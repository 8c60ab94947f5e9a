// Between two steps of a burst: move each centre to its class's mean, and on by the momentum.
// The caller defines the type `real`. A thread takes one item of one class.

struct Arguments {
  View<const double> partial;  // (parts, ·): the classes' totals, and after those their sizes
  View<const real> centers, earlier_means;  // (classes x items), as are the next two
  View<real> next_centers, means;
  long long parts, classes, items;
  double momentum;
};

extern "C" __global__ void __launch_bounds__(THREADS) advance(const Arguments a) {
  const long long cells = a.classes * a.items, i = (long long)blockIdx.x * THREADS + threadIdx.x;
  if (i >= cells) return;
  double total = 0, size = 0;
  for (long long part = 0; part < a.parts; ++part) {
    total += a.partial(0, part, i);
    size += a.partial(0, part, cells + i / a.items);
  }
  const double mean = size > 0 ? total / size : a.centers(0, 0, i);
  a.means(0, 0, i) = mean;
  a.next_centers(0, 0, i) = mean + a.momentum * (mean - a.earlier_means(0, 0, i));
}
