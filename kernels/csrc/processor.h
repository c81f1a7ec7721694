// What every library asks of the processor: its widest vectors, and quick arithmetic near zero.
#pragma once

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#define WETAS_EXPORT extern "C" __attribute__((visibility("default")))

// The widest vector path this processor runs: 0 portable, 1 AVX2, 2 AVX-512.
WETAS_EXPORT int WetasWidestPath() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 2;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 1;
#endif
  return 0;
}

namespace wetas {

// Probabilities decay through the subnormal range, where x86 arithmetic is many times slower.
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
