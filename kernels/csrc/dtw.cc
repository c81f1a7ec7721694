// Chooses how each example is solved. This file is compiled once per vector path.
#include "dtw.h"

#include "dtw_chunks.h"
#include "dtw_strips.h"

namespace {

template <class T>
bool AllowsChunks(const DtwBatch<T>& batch) { return !batch.standard && !batch.features; }

// A strip wastes the lanes that no row fills, and a chunk does more work per cell.
template <class T>
bool PrefersChunks(const DtwBatch<T>& batch, int64_t example) {
  constexpr int W = Simd<T>::W;
  constexpr double kChunkStep = 1.3;  // In steps of a strip, as measured with AVX-512 and AVX2.
  if (!AllowsChunks(batch) || batch.gamma[example] == 0) return false;  // Another order of sums would move ties.
  const Extent extent(batch, example);
  double strip_steps = 0;
  if (batch.bounds) {
    for (int64_t top = 0; top < extent.rows; top += W)
      strip_steps += extent.Stop(Min(top + W, extent.rows) - 1) - extent.Start(top) + W;
  } else {
    strip_steps = double(RoundUp(batch.rows * batch.size, W) / W) * (batch.columns + W) / batch.size;
  }
  return kChunkStep * extent.rows * (ChunkSolver<T>::Padded(extent.columns) / W + 4) < strip_steps;
}

template <class T>
size_t ScratchBytes(const DtwBatch<T>& batch, int64_t count) {
  return Max(Layout<T>(batch, count).total, AllowsChunks(batch) ? ChunkSolver<T>::Elements(batch) : 0) * sizeof(T);
}

template <class T>
void Solve(const DtwBatch<T>& batch, int64_t first, int64_t count, void* memory) {
  T* scratch = static_cast<T*>(memory);
  const bool hard = batch.gamma[first] == 0;
  if (PrefersChunks(batch, first))
    for (int64_t example = first; example < first + count; ++example) ChunkSolver<T>(batch, example, scratch).Solve();
  else if (batch.standard && hard) StripSolver<T, true, true>(batch, first, count, scratch).Solve();
  else if (batch.standard) StripSolver<T, true, false>(batch, first, count, scratch).Solve();
  else if (hard) StripSolver<T, false, true>(batch, first, count, scratch).Solve();
  else StripSolver<T, false, false>(batch, first, count, scratch).Solve();
  if (batch.bounds && batch.alignment) ClearOutside(batch, first);
}

}  // namespace

const wetas::DtwKernels wetas::WETAS_PATH::kDtw = {
    {Simd<float>::W, ScratchBytes<float>, Solve<float>},
    {Simd<double>::W, ScratchBytes<double>, Solve<double>},
};
