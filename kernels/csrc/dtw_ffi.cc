// The two handlers through which XLA calls the soft-DTW kernel. Each array has one batch axis, which comes first.
//
//   WetasDtw       arguments: gamma, then cost or (x, y), then sizes if `sized`
//                  results:   value, then for gradients: alignment or (x_grad, y_grad); or value and path, in int32
//   WetasDtwPairs  arguments: gamma, band, x, x's lengths, y, y's lengths
//                  results:   the value of each pair
#include <numeric>
#include <vector>

#include "dtw.h"
#include "runtime.h"

namespace wetas {
namespace {

// Below this many cells, waking a thread takes longer than the work.
constexpr int64_t kCellsPerThread = 1 << 15;
// The work on all pairs is cut into pieces with about this many cells in each lane. Smaller pieces would spend more of
// their time on setting up.
constexpr int64_t kCellsPerPiece = 1 << 18;

int64_t Threads(ffi::ThreadPool& pool, double cells) {
  return std::max(1.0, std::min<double>(pool.num_threads(), cells / kCellsPerThread));
}

struct Buffers {
  ffi::RemainingArgs args;
  ffi::RemainingRets rets;

  ffi::AnyBuffer Argument(size_t i) const { return args.get<ffi::AnyBuffer>(i).value(); }
  ffi::AnyBuffer Result(size_t i) const { return *rets.get<ffi::AnyBuffer>(i).value(); }
  int64_t Size(size_t i, size_t axis) const { return Argument(i).dimensions()[axis]; }
  template <class T>
  const T* In(size_t i) const { return static_cast<const T*>(Argument(i).untyped_data()); }
  template <class T>
  T* Out(size_t i) const { return i < rets.size() ? static_cast<T*>(Result(i).untyped_data()) : nullptr; }

  // Calls `run` with the kernel for the arrays' type.
  template <class Run>
  ffi::Error WithKernel(int64_t path, Run run) const {
    const DtwKernels& kernels = WETAS_SELECT(UsablePath(path), kDtw);
    if (Argument(0).element_type() == ffi::F32) return run(kernels.f32);
    if (Argument(0).element_type() == ffi::F64) return run(kernels.f64);
    return ffi::Error::InvalidArgument("soft-DTW takes float32 or float64");
  }
};

template <class T>
ffi::Error RunBatch(const DtwKernel<T>& kernel, ffi::ThreadPool& pool, const Buffers& io, bool standard, bool open,
                    bool packed, bool sized) {
  DtwBatch<T> batch{io.Size(0, 0), io.Size(1, 1), io.Size(1, 2), 0, standard, open, packed};
  batch.gamma = io.In<T>(0), batch.value = io.Out<T>(0);
  if (sized) batch.sizes = io.In<DtwSize>(io.args.size() - 1);
  if (io.args.size() - sized == 3) {
    batch.columns = io.Size(2, 1), batch.features = io.Size(1, 2);
    batch.x = io.In<T>(1), batch.y = io.In<T>(2), batch.x_grad = io.Out<T>(1), batch.y_grad = io.Out<T>(2);
  } else if (io.rets.size() == 2 && io.Result(1).element_type() == ffi::S32) {
    batch.cost = io.In<T>(1), batch.path = io.Out<DtwCell>(1), batch.path_room = io.Result(1).dimensions()[1];
  } else {
    batch.cost = io.In<T>(1), batch.alignment = io.Out<T>(1);
  }

  const int64_t size = batch.size;
  if (size == 0) return ffi::Error::Success();
  const int64_t threads = Threads(pool, double(size) * batch.rows * batch.columns);
  const int64_t group = kernel.group(batch, threads);
  return ParallelFor(pool, threads, (size + group - 1) / group, kernel.scratch_bytes(batch, group),
                     [&](int64_t item, void* scratch) {
                       kernel.solve(batch, item * group, std::min(group, size - item * group), scratch);
                     });
}

// Returns the series' indices with the longest first, so that the threads finish on small pieces.
std::vector<int32_t> ByLength(const int32_t* lengths, int64_t count) {
  std::vector<int32_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int32_t a, int32_t b) { return lengths[a] > lengths[b]; });
  return order;
}

template <class T>
ffi::Error RunPairs(const DtwKernel<T>& kernel, ffi::ThreadPool& pool, const Buffers& io, bool standard, bool open,
                    bool symmetric) {
  const int64_t x_count = io.Size(2, 1), y_count = io.Size(4, 1), features = io.Size(2, 3);
  for (int64_t problem = 0; problem < io.Size(0, 0) && x_count && y_count; ++problem) {
    std::vector<int32_t> orders[2];
    auto collection = [&](int side, int64_t stride) {
      const int64_t at = 2 + 2 * side, count = io.Size(at, 1), points = io.Size(at, 2);
      const int32_t* lengths = io.In<int32_t>(at + 1) + problem * count;
      orders[side] = ByLength(lengths, count);
      const T* series = io.In<T>(at) + problem * count * points * features;
      return DtwCollection<T>{count, points, series, lengths, orders[side].data(), stride};
    };
    DtwPairs<T> pairs{collection(0, y_count), collection(1, 1), features, standard, open, symmetric};
    pairs.gamma = io.In<T>(0)[problem], pairs.band = io.In<int32_t>(1)[problem];
    pairs.values = io.Out<T>(0) + problem * x_count * y_count;
    if (standard && !open && y_count < x_count) std::swap(pairs.x, pairs.y);  // The larger collection fills the lanes.

    const int64_t cells = pairs.x.points * pairs.y.points, lanes = kernel.lanes;
    const int64_t step = std::clamp<int64_t>(kCellsPerPiece / cells, 1, (pairs.x.count + 7) / 8);
    const int64_t pieces = (pairs.x.count + step - 1) / step, vectors = (pairs.y.count + lanes - 1) / lanes;
    auto solve = [&](int64_t item, void* scratch) {
      const int64_t x_first = item % pieces * step, y_first = item / pieces * lanes;
      const int64_t x_stop = std::min({x_first + step, pairs.x.count, symmetric ? y_first + lanes : pairs.x.count});
      if (x_first < x_stop) kernel.solve_pairs(pairs, x_first, x_stop, y_first, scratch);
    };
    const int64_t threads = Threads(pool, double(x_count) * y_count * cells);
    const ffi::Error error = ParallelFor(pool, threads, pieces * vectors, kernel.pairs_scratch_bytes(pairs), solve);
    if (error.failure()) return error;
  }
  return ffi::Error::Success();
}

ffi::Error Batch(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets, int64_t path, bool standard,
                 bool open, bool packed, bool sized) {
  const Buffers io{args, rets};
  return io.WithKernel(path, [&](auto& kernel) { return RunBatch(kernel, pool, io, standard, open, packed, sized); });
}

ffi::Error Pairs(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets, int64_t path, bool standard,
                 bool open, bool symmetric) {
  const Buffers io{args, rets};
  return io.WithKernel(path, [&](auto& kernel) { return RunPairs(kernel, pool, io, standard, open, symmetric); });
}

auto Binding() {
  auto buffers = ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets();
  return std::move(buffers).Attr<int64_t>("path").Attr<bool>("standard").Attr<bool>("open");
}

}  // namespace
}  // namespace wetas

WETAS_EXPORT XLA_FFI_Error* WetasDtw(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(WetasDtw, wetas::Batch, wetas::Binding().Attr<bool>("packed").Attr<bool>("sized"));
WETAS_EXPORT XLA_FFI_Error* WetasDtwPairs(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(WetasDtwPairs, wetas::Pairs, wetas::Binding().Attr<bool>("symmetric"));
