// XLA's entry to the soft-DTW kernel. Leading axes are all batch axes, which is how vmap arrives.
//
//   arguments: gamma, then cost or (x, y), then bounds if `bounded`
//   results:   value, then for gradients: alignment or (x_grad, y_grad)
#include <numeric>

#include "dtw.h"
#include "runtime.h"

namespace wetas {
namespace {

// Below this many cells, waking a thread takes longer than the work.
constexpr int64_t kCellsPerThread = 1 << 15;

template <class T>
ffi::Error Run(const DtwKernel<T>& kernel, ffi::ThreadPool& pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
               bool standard, bool bounded) {
  auto arg = [&](size_t i) { return args.get<ffi::AnyBuffer>(i).value(); };
  auto in = [&](size_t i) { return static_cast<const T*>(arg(i).untyped_data()); };
  auto out = [&](size_t i) {
    return i < rets.size() ? static_cast<T*>(rets.get<ffi::AnyBuffer>(i).value()->untyped_data()) : nullptr;
  };
  auto from_end = [&](size_t i, size_t axis) { return *(arg(i).dimensions().end() - axis); };

  DtwBatch<T> batch{};
  batch.standard = standard, batch.gamma = in(0), batch.value = out(0), batch.rows = from_end(1, 2);
  if (bounded) batch.bounds = static_cast<const int32_t*>(arg(args.size() - 1).untyped_data());
  if (args.size() - bounded == 3) {
    batch.columns = from_end(2, 2), batch.features = from_end(1, 1);
    batch.x = in(1), batch.y = in(2), batch.x_grad = out(1), batch.y_grad = out(2);
  } else {
    batch.columns = from_end(1, 1), batch.cost = in(1), batch.alignment = out(1);
  }

  const int64_t size = batch.size = arg(0).element_count();
  if (size == 0) return ffi::Error::Success();
  const int64_t threads =
      std::max<int64_t>(1, std::min(pool.num_threads(), size * batch.rows * batch.columns / kCellsPerThread));
  int64_t group = 1;
  if (!standard && !bounded && batch.cost && std::count(batch.gamma, batch.gamma + size, batch.gamma[0]) == size)
    group = std::min(kernel.lanes / std::gcd<int64_t>(kernel.lanes, batch.rows), (size + threads - 1) / threads);
  return ParallelFor(pool, threads, (size + group - 1) / group, kernel.scratch_bytes(batch, group),
                     [&](int64_t item, void* scratch) {
                       kernel.solve(batch, item * group, std::min(group, size - item * group), scratch);
                     });
}

ffi::Error Dispatch(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets, bool standard,
                    bool bounded, int64_t path) {
  const DtwKernels& kernels = WETAS_SELECT(UsablePath(path), kDtw);
  const auto type = args.get<ffi::AnyBuffer>(0).value().element_type();
  if (type == ffi::F32) return Run(kernels.f32, pool, args, rets, standard, bounded);
  if (type == ffi::F64) return Run(kernels.f64, pool, args, rets, standard, bounded);
  return ffi::Error::InvalidArgument("soft-DTW takes float32 or float64");
}

}  // namespace
}  // namespace wetas

WETAS_EXPORT XLA_FFI_Error* WetasDtw(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(WetasDtw, wetas::Dispatch,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<bool>("standard")
                                  .Attr<bool>("bounded")
                                  .Attr<int64_t>("path"));
