// Chooses how each example of a batch is solved: in strips, in chunks, or in a lane beside other examples.
#pragma once

#include "dtw_chunks.h"
#include "dtw_lanes.h"
#include "dtw_strips.h"

namespace {

// The lane solver holds the work of W examples at once, so it is used only where that fits in this many vectors.
constexpr int64_t kLaneVectors = (int64_t{24} << 20) / kVectorBytes;

// Whether chunks solve an example sooner than strips. A strip wastes the lanes that no row fills, and a chunk does more
// work for each cell.
template <class T>
bool PrefersChunks(const DtwBatch<T>& batch, int64_t example) {
  constexpr int W = Simd<T>::W;
  // The time of a chunk's step divided by that of a strip's step, as measured with AVX-512 and AVX2.
  constexpr double kChunkStep = 1.3;
  // Chunks add the costs in another order, which at gamma 0 would change how ties are broken.
  if (batch.standard || batch.features || batch.gamma[example] == 0) return false;
  const Extent extent(batch, example);
  const double stacked_steps = double(RoundUp(batch.rows * batch.size, W) / W) * (batch.columns + W) / batch.size;
  const double strip_steps = batch.sizes ? extent.StripSteps(W) : stacked_steps;
  return kChunkStep * extent.rows * (ChunkSolver<T>::Padded(extent.columns) / W + 4) < strip_steps;
}

template <class T>
WETAS_APART size_t AloneBytes(const DtwBatch<T>& batch, int64_t example, int64_t count) {
  const Extent extent(batch, example);
  if (PrefersChunks(batch, example)) return ChunkSolver<T>::Elements(batch, extent) * sizeof(T);
  return Layout<T>(batch, extent, count).total * sizeof(T);
}

// Solves one example in strips or chunks. With two moves, it can take `count` examples and stack them into one matrix.
template <class T>
WETAS_APART void SolveAlone(const DtwBatch<T>& batch, int64_t first, int64_t count, void* memory) {
  T* scratch = static_cast<T*>(memory);
  const bool hard = batch.gamma[first] == 0;
  if (PrefersChunks(batch, first))
    for (int64_t example = first; example < first + count; ++example) ChunkSolver<T>(batch, example, scratch).Solve();
  else if (batch.standard && hard) StripSolver<T, true, true>(batch, first, count, scratch).Solve();
  else if (batch.standard) StripSolver<T, true, false>(batch, first, count, scratch).Solve();
  else if (hard) StripSolver<T, false, true>(batch, first, count, scratch).Solve();
  else StripSolver<T, false, false>(batch, first, count, scratch).Solve();
  if (batch.sizes && batch.alignment) ClearOutside(batch, first);
}

// Returns the time of a step of the lane solver divided by that of a strip's step, as measured with AVX2. Each feature
// costs the lane solver more, since it keeps several series in the cache.
double LaneStep(bool hard, bool gradients, int64_t features) {
  const double lanes = (hard ? 1 : 10) + gradients * 8, strip = (hard ? 14 : 28) + gradients * 16;  // In cycles.
  const double costs = features * (gradients ? 3 : 1);
  return (lanes + 1.6 * costs) / (strip + costs);
}

template <class T>
LaneLayout<T> LanesOf(const DtwBatch<T>& batch) {
  return {batch.rows, batch.columns, batch.features, bool(batch.x_grad)};
}

// Returns the number of steps whose shares fit in the lane solver's memory.
template <class T>
int64_t LaneCapacity(const DtwBatch<T>& batch) {
  return Min(batch.rows * batch.columns, (kLaneVectors - LanesOf(batch).shares) / 2);
}

template <class T>
int64_t Group(const DtwBatch<T>& batch, int64_t threads) {
  constexpr int W = Simd<T>::W;
  for (int64_t example = 1; example < batch.size; ++example)
    if (batch.gamma[example] != batch.gamma[0]) return 1;
  const int64_t share = (batch.size + threads - 1) / threads;
  if (!batch.features) {
    if (batch.standard || batch.sizes) return 1;
    int64_t count = 1;  // The fewest examples whose stacked rows fill whole strips.
    while (count * batch.rows % W) count *= 2;
    return Min(count, share);
  }
  if (!batch.standard || batch.open || LaneCapacity(batch) < 1) return 1;
  const Extent first(batch, 0);
  const int64_t steps = first.rows * first.Span(LaneLayout<T>::kMostRows);
  if (batch.x_grad && steps > LaneCapacity(batch)) return 1;
  const double by_lanes = RoundUp(share, W) / W * steps * LaneStep(batch.gamma[0] == 0, batch.x_grad, batch.features);
  return by_lanes < share * first.StripSteps(W) ? W : 1;
}

template <class T>
size_t ScratchBytes(const DtwBatch<T>& batch, int64_t group) {
  size_t bytes = 0;
  for (int64_t example = 0; example < batch.size; ++example)
    if (example == 0 || batch.sizes || batch.gamma[example] != batch.gamma[0])
      bytes = Max(bytes, AloneBytes(batch, example, batch.features ? 1 : group));
  if (!batch.features || group == 1) return bytes;
  return Max<size_t>(bytes, (LanesOf(batch).shares + (batch.x_grad ? 2 * LaneCapacity(batch) : 0)) * kVectorBytes);
}

// Solves `count` examples with one in each lane. Idle lanes repeat the last example. Returns false, with nothing
// written, if the examples are better solved one by one.
template <class T, class Cells>
bool SolveInLanes(const DtwBatch<T>& batch, int64_t first, int64_t count, void* scratch) {
  constexpr int W = Simd<T>::W;
  const int64_t x_size = batch.rows * batch.features, y_size = batch.columns * batch.features;
  Extent extents[W];
  const T *x[W], *y[W];
  int64_t rows[W], columns[W], strip_steps = 0;
  for (int lane = 0; lane < W; ++lane) {
    const int64_t example = first + Min<int64_t>(lane, count - 1);
    const Extent& extent = extents[lane] = Extent(batch, example);
    x[lane] = batch.x + example * x_size, rows[lane] = extent.rows;
    y[lane] = batch.y + example * y_size, columns[lane] = extent.columns;
    if (lane < count) strip_steps += extent.StripSteps(W);
  }
  LaneSolver<T, Cells> solver(LanesOf(batch), batch.features, batch.gamma[first], scratch);
  const int64_t steps = solver.Shape(extents);
  if (batch.x_grad && steps > LaneCapacity(batch)) return false;
  if (steps * LaneStep(batch.gamma[first] == 0, batch.x_grad, batch.features) > strip_steps) return false;
  solver.x.Load(x, rows), solver.y.Load(y, columns);
  if (!solver.IsInRange()) return false;

  T values[W];
  if (batch.x_grad) solver.template Forward<true>(values), solver.Backward();
  else solver.template Forward<false>(values);
  for (int64_t lane = 0, example = first; lane < count; ++lane, ++example) {
    batch.value[example] = values[lane];
    if (!batch.x_grad) continue;
    T *const x_grad = batch.x_grad + example * x_size, *const y_grad = batch.y_grad + example * y_size;
    solver.WriteGradients(lane, x_grad, batch.rows, y_grad, batch.columns);
  }
  return true;
}

template <class T>
void Solve(const DtwBatch<T>& batch, int64_t first, int64_t count, void* scratch) {
  if (!batch.features || count == 1) return SolveAlone(batch, first, count, scratch);
  const auto in_lanes = batch.gamma[first] == 0 ? SolveInLanes<T, HardCells<T>> : SolveInLanes<T, SoftCells<T>>;
  if (in_lanes(batch, first, count, scratch)) return;
  for (int64_t example = first; example < first + count; ++example) SolveAlone(batch, example, 1, scratch);
}

}  // namespace
