// The entries to the fast preset's kernel, which Python calls through ctypes. They need nothing from XLA.
#include "fast.h"
#include "processor.h"

namespace wetas {
namespace {

// This kernel has no path for AVX-512, so such a processor takes the one for AVX2.
const FastKernel& Kernel([[maybe_unused]] int path) {
#if defined(__x86_64__)
  if (path > 0) return avx2::kFast;
#endif
  return portable::kFast;
}

bool Run(bool (*function)(const Task&, float*), const Task* task, float* out) {
  [[maybe_unused]] FlushSubnormals flush;
  return function(*task, out);
}

}  // namespace

WETAS_EXPORT bool WetasMeans(int path, const Task* task, float* out) { return Run(Kernel(path).means, task, out); }
WETAS_EXPORT bool WetasDescribe(int path, const Task* task, float* out) { return Run(Kernel(path).describe, task, out); }
WETAS_EXPORT bool WetasFeatures(int path, const Task* task, float* out) { return Run(Kernel(path).features, task, out); }
WETAS_EXPORT bool WetasLogits(int path, const Task* task, float* out) { return Run(Kernel(path).logits, task, out); }
WETAS_EXPORT bool WetasContributions(int path, const Task* task, float* out) {
  return Run(Kernel(path).contributions, task, out);
}

}  // namespace wetas
