// What a translated kernel may use.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long s64;
typedef float f32;
typedef double f64;

typedef union {
  u64 u64;  // first, so that it is the one that an initialiser sets
  u8 u8; u16 u16; u32 u32;
  s8 s8; s16 s16; s32 s32; s64 s64;
  f32 f32; f64 f64;
} Register;

extern u32 tid, ctaid;
extern const u8 *parameters;

// The host's address for an access of `size` bytes, once it has been checked.
void *in_shared(u64 address, int size, int writes);
void *in_global(u64 address, int size, int writes);

f32 from_half(u16 bits);
f32 fma_down(f32 a, f32 b, f32 c);
