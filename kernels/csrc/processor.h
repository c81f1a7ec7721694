// Finds the processor's widest vectors, and keeps its arithmetic quick near zero. Every CPU kernel needs both.
#pragma once

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#define WETAS_EXPORT extern "C" __attribute__((visibility("default")))

// Returns the widest vector path that this processor runs: 0 is portable, 1 is AVX2, and 2 is AVX-512.
WETAS_EXPORT int WetasWidestPath() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 2;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 1;
#endif
  return 0;
}

namespace wetas {

// Makes this thread treat subnormal numbers as 0 while the object lives. Small probabilities pass through that range,
// where x86 arithmetic is many times slower.
class FlushSubnormals {
#if defined(__x86_64__)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#endif
};

}  // namespace wetas
