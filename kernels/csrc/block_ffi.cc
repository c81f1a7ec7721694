// The handler through which XLA calls the kernel in block.h. All axes before the last two are batch axes.
//
//   arguments: gamma, cost, and bounds if there are any
//   results:   value and border, then for gradients: alignment and shares
#include <algorithm>
#include <limits>

#include "block.h"
#include "xla/ffi/api/ffi.h"

namespace wetas {
namespace {

namespace ffi = xla::ffi;

template <class T>
ffi::Error Run(CUstream_st* stream, ffi::RemainingArgs args, ffi::RemainingRets rets, bool standard, int64_t threads) {
  auto arg = [&](size_t i) { return args.get<ffi::AnyBuffer>(i).value(); };
  auto out = [&](size_t i) {
    return i < rets.size() ? static_cast<T*>(rets.get<ffi::AnyBuffer>(i).value()->untyped_data()) : nullptr;
  };
  const int64_t size = arg(0).element_count(), rows = arg(1).dimensions().end()[-2];
  const int64_t columns = arg(1).dimensions().end()[-1];
  if (size == 0) return ffi::Error::Success();
  if (std::max({size, rows, columns}) > std::numeric_limits<int>::max() / 2)
    return ffi::Error::InvalidArgument("soft-DTW on CUDA takes under 2^30 examples, rows and columns");

  BlockBatch<T> batch{};
  batch.size = size, batch.rows = rows, batch.columns = columns, batch.standard = standard;
  batch.threads = std::clamp<int64_t>(std::min(threads, rows), 1, kMostThreads);
  batch.gamma = static_cast<const T*>(arg(0).untyped_data()), batch.cost = static_cast<const T*>(arg(1).untyped_data());
  if (args.size() > 2) batch.bounds = static_cast<const int32_t*>(arg(2).untyped_data());
  batch.value = out(0), batch.border = out(1), batch.alignment = out(2), batch.shares = out(3);
  const char* problem = Launch(batch, stream);
  return problem ? ffi::Error::Internal(std::string("soft-DTW on CUDA: ") + problem) : ffi::Error::Success();
}

ffi::Error Dispatch(CUstream_st* stream, ffi::RemainingArgs args, ffi::RemainingRets rets, bool standard,
                    int64_t threads) {
  const auto type = args.get<ffi::AnyBuffer>(0).value().element_type();
  if (type == ffi::F32) return Run<float>(stream, args, rets, standard, threads);
  if (type == ffi::F64) return Run<double>(stream, args, rets, standard, threads);
  return ffi::Error::InvalidArgument("soft-DTW takes float32 or float64");
}

#if defined(WETAS_ON_HOST)  // The CPU has no stream.
auto Binding() { return ffi::Ffi::Bind(); }
constexpr auto kHandler = [](auto... arguments) { return Dispatch(nullptr, arguments...); };
#else
auto Binding() { return ffi::Ffi::Bind().Ctx<ffi::PlatformStream<CUstream_st*>>(); }
constexpr auto kHandler = Dispatch;
#endif

}  // namespace
}  // namespace wetas

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* WetasDtwCuda(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    WetasDtwCuda, wetas::kHandler,
    wetas::Binding().RemainingArgs().RemainingRets().Attr<bool>("standard").Attr<int64_t>("threads"));
