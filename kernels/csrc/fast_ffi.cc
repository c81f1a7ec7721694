// The entries to the fast preset's kernel. XLA calls the gradient, and Python calls the others through ctypes.
#include "fast.h"
#include "fast_baselines.h"
#include "runtime.h"

namespace wetas {
namespace {

const FastKernel& Kernel(int path) { return WETAS_SELECT(path, kFast); }

bool Run(bool (*function)(const Task&, float*), const Task* task, float* out) {
  [[maybe_unused]] FlushSubnormals flush;
  return function(*task, out);
}

using Floats = ffi::Buffer<ffi::F32>;
using Halves = ffi::Buffer<ffi::BF16>;

// Each row of `sums` gets the gradient and the loss of one part of the batch. The caller fixes the number of parts and
// adds them up, so the result does not depend on how threads were scheduled.
ffi::Error Gradient(ffi::ThreadPool pool, Floats weights, Halves features, Halves excess, Floats noise, Floats terms,
                    Floats points, ffi::ResultBuffer<ffi::F32> sums, ffi::Span<const int64_t> layout, int64_t path) {
  const int64_t batch = features.dimensions()[0], span = features.dimensions()[1], kinds = features.dimensions()[2];
  const int64_t steps = excess.dimensions()[1], excesses = excess.dimensions()[2], parts = sums->dimensions()[0];
  const Grid grid{0, steps, (span - steps) / 2, 0, {}, excesses / kExcesses};
  const Networks networks{weights.typed_data(), layout[0], layout[1], layout[2], layout[3], layout[4]};
  std::atomic<bool> failed{false};
  const ffi::Error error = ParallelFor(pool, pool.num_threads(), parts, 64, [&](int64_t part, void*) {
    const int64_t first = batch * part / parts, count = batch * (part + 1) / parts - first;
    const Lesson lesson{grid,
                        networks,
                        count,
                        features.typed_data() + first * span * kinds,
                        excess.typed_data() + first * steps * excesses,
                        noise.typed_data() + first * 2 * kinds,
                        terms.typed_data() + first * kTerms,
                        points.element_count() ? points.typed_data() + first * 2 * steps : nullptr};
    if (!Kernel(UsablePath(path)).gradient(lesson, sums->typed_data() + part * sums->dimensions()[1])) failed = true;
  });
  return failed ? ffi::Error(ffi::ErrorCode::kResourceExhausted, "out of memory in the fast preset's kernel") : error;
}

}  // namespace

WETAS_EXPORT XLA_FFI_Error* WetasFastGradient(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(WetasFastGradient, Gradient,
                              ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Floats>().Arg<Halves>().Arg<Halves>()
                                  .Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>()
                                  .Attr<ffi::Span<const int64_t>>("layout").Attr<int64_t>("path"));

WETAS_EXPORT bool WetasMeans(int path, const Task* task, float* out) { return Run(Kernel(path).means, task, out); }
WETAS_EXPORT bool WetasDescribe(int path, const Task* task, float* out) { return Run(Kernel(path).describe, task, out); }
WETAS_EXPORT bool WetasFeatures(int path, const Task* task, float* out) { return Run(Kernel(path).features, task, out); }
WETAS_EXPORT bool WetasLogits(int path, const Task* task, float* out) { return Run(Kernel(path).logits, task, out); }
WETAS_EXPORT bool WetasHeldOut(int path, const Task* task, float* out) { return Run(Kernel(path).held_out, task, out); }
WETAS_EXPORT bool WetasContributions(int path, const Task* task, float* out) {
  return Run(Kernel(path).contributions, task, out);
}
WETAS_EXPORT void WetasBaselines(int64_t windows, int64_t lanes, const float* medians, const float* low,
                                 const float* high, float* recent, float* levels) {
  RunBaselines(windows, lanes, medians, low, high, recent, levels);
}

}  // namespace wetas
