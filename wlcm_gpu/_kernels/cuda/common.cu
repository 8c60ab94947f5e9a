// What all kernels share. Nothing here or in them needs a header. launching.py defines THREADS.
//
// A kernel takes one record, whose members are views, `long long` and `double`. sweeps.py passes
// the same members in the same order.

// An array of up to three axes, with any strides. An axis that all share has the stride 0.
template <class Value> struct View {
  Value *first;  // null for an array that was left out
  long long strides[3];

  __device__ explicit operator bool() const { return first != nullptr; }

  __device__ Value &operator()(long long a, long long b, long long c) const {
    return first[a * strides[0] + b * strides[1] + c * strides[2]];
  }
};

struct Float16 {
  unsigned short bits;

  __device__ operator float() const {
    float wide;
    asm("cvt.f32.f16 %0, %1;" : "=f"(wide) : "h"(bits));
    return wide;
  }
};

struct Bfloat16 {
  unsigned short bits;

  __device__ operator float() const { return __uint_as_float(unsigned(bits) << 16); }
};

__device__ inline float infinity() { return __uint_as_float(0x7f800000); }

// Stirling's series at x + 9, stepped down, as `log_gamma` in arithmetic.py.
template <class Real> __device__ inline Real log_factorial(Real x) {
  if (!(x > 1)) return 0;
  const Real z = x + 9, inverse = 1 / z, square = inverse * inverse;
  const Real tail = Real(1. / 360) - square * (Real(1. / 1260) - square * Real(1. / 1680));
  Real steps = 1;
  for (int i = 1; i <= 8; ++i) steps *= (x + i) * inverse;
  const Real half_log_two_pi = 0.91893853320467274;
  const Real series = inverse * (Real(1. / 12) - square * tail);
  return (z - Real(8.5)) * log(z) - z + half_log_two_pi + series - log(steps);
}

// A reduction is a sum, or else the greatest of the terms that are not NaN.
template <bool GREATEST> struct Reduction {
  __device__ static float of_nothing() { return GREATEST ? -infinity() : 0; }

  template <class Value> __device__ static Value of(Value a, Value b) {
    return GREATEST ? fmax(a, b) : a + b;
  }

  // The threads are `teams` teams of `width`. Each thread of the first team gets the reduction of
  // its own value and those of its counterparts, in a fixed order. All threads must call this.
  __device__ static double across_teams(double value, int width, int teams) {
    __shared__ double offered[THREADS];
    const int t = threadIdx.x;
#pragma unroll 1
    for (int left = teams; left > 1; left = (left + 1) / 2) {
      const int half = (left + 1) / 2;
      offered[t] = value;
      // Wait for the second half's values.
      __syncthreads();
      if (t / width + half < left) value = of(value, offered[t + half * width]);
      // Wait until they have been read.
      __syncthreads();
    }
    return value;
  }
};
