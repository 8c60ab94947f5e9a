// Run a grid's threads one after another, from barrier to barrier, and watch their memory.
//
// Between two barriers a byte of shared memory may have one writer or any number of readers, and
// so may a byte of global memory during a whole launch. That finds a race in whatever order the
// threads happen to run.

#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "machine.h"

enum { NOBODY = 0, MANY = -1, EXITED = -1 };

typedef struct { u64 start, stop; } Extent;
typedef struct { int writer, reader; } Users;
typedef struct { Users users; int phase, is_written; } SharedByte;

// A thread's code goes on from one stop, and returns the next. The first is 0.
typedef int Thread(Register *registers, int stop);

typedef struct {
  Thread *thread;
  const u8 *parameters;
  const Extent *arrays, *shared_arrays;
  long n_arrays, n_shared_arrays, n_registers, blocks, threads;
} Launch;

u32 tid, ctaid;
const u8 *parameters;

static const Launch *now;
static jmp_buf leave;
static const char *fault;
static int phase;
static _Alignas(16) u8 shared[1 << 16];
static SharedByte shared_bytes[sizeof shared];
static Users **global_bytes;  // for each array

static void refuse(const char *why) {
  fault = why;
  longjmp(leave, 1);
}

static void use(Users *users, int who, int writes, const char *race) {
  if (users->writer != NOBODY && users->writer != who) refuse(race);
  const int has_other_readers = users->reader != NOBODY && users->reader != who;
  if (writes && has_other_readers) refuse(race);
  if (writes) users->writer = who;
  else users->reader = has_other_readers ? MANY : who;
}

static long holder(const Extent *extents, long count, u64 address, int size) {
  const int alignment = size % 3 ? size : size / 3 * 4;
  if (address % alignment) refuse("a misaligned access");
  for (long i = 0; i < count; ++i)
    if (extents[i].start <= address && address + size <= extents[i].stop) return i;
  refuse("an access outside the arrays");
  return -1;
}

void *in_shared(u64 address, int size, int writes) {
  holder(now->shared_arrays, now->n_shared_arrays, address, size);
  for (SharedByte *byte = shared_bytes + address; byte < shared_bytes + address + size; ++byte) {
    if (byte->phase != phase) byte->users = (Users){NOBODY, NOBODY}, byte->phase = phase;
    use(&byte->users, tid + 1, writes, "a race in shared memory");
    if (writes) byte->is_written = 1;
    if (!byte->is_written) refuse("a read of shared memory that nobody wrote");
  }
  return shared + address;
}

void *in_global(u64 address, int size, int writes) {
  const long i = holder(now->arrays, now->n_arrays, address, size);
  const Extent array = now->arrays[i];
  if (!global_bytes[i]) global_bytes[i] = calloc(array.stop - array.start, sizeof(Users));
  // An array is always read and written in values of one size, so its first byte stands for each.
  use(&global_bytes[i][address - array.start], ctaid * now->threads + tid + 1, writes,
      "a race in global memory");
  return (void *)address;
}

static void run_block(Register *registers) {
  const u64 used = now->n_shared_arrays ? now->shared_arrays[now->n_shared_arrays - 1].stop : 0;
  memset(shared_bytes, 0, used * sizeof *shared_bytes);
  memset(registers, 0xFF, now->threads * now->n_registers * sizeof *registers);
  phase = 1;
  for (int stop = 0, next = 0; stop != EXITED; stop = next, ++phase)
    for (tid = 0; tid < now->threads; ++tid) {
      const int reached = now->thread(registers + tid * now->n_registers, stop);
      if (tid && reached != next) refuse("some threads miss a barrier");
      next = reached;
    }
}

// Returns the first fault, or null.
const char *run_grid(const Launch *launch) {
  Register *const registers = malloc(launch->threads * launch->n_registers * sizeof(Register));
  now = launch, parameters = launch->parameters, fault = NULL;
  global_bytes = calloc(launch->n_arrays, sizeof *global_bytes);
  if (!setjmp(leave))
    for (ctaid = 0; ctaid < now->blocks; ++ctaid) run_block(registers);
  for (long i = 0; i < now->n_arrays; ++i) free(global_bytes[i]);
  free(global_bytes);
  free(registers);
  return fault;
}

f32 from_half(u16 bits) {
  const int exponent = bits >> 10 & 31, fraction = bits & 1023;
  const f32 size = exponent == 31 ? (fraction ? NAN : INFINITY)
                   : exponent     ? ldexpf(1024 + fraction, exponent - 25)
                                  : ldexpf(fraction, -24);
  return bits >> 15 ? -size : size;
}

f32 fma_down(f32 a, f32 b, f32 c) {
  const long double exact = (long double)a * b + c;
  const f32 nearest = exact;
  return nearest > exact ? nextafterf(nearest, -INFINITY) : nearest;
}
